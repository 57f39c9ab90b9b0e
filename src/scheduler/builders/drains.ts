/** Parameters that say how to reach a machine, and not which one it is. */
const MANNER = /[?&](compress|ssh-key|base64-ssh-public-host-key|max-connections)=[^&]*/g;

/**
 * Equal for URIs that a drain treats as one machine, so that it survives an edit to how the machine
 * is reached.
 */
export function drainKey(uri: string): string {
  return uri.replace(MANNER, "").replaceAll("&", "?");
}
