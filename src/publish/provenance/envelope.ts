import * as z from "zod";
import type { PublicKey, SecretKey } from "../../nix/index.ts";

const PAYLOAD_TYPE = "application/vnd.in-toto+json";
/** Each signature is tried with each key, over the whole payload. */
const MAX_SIGNATURES = 16;

const envelopeSchema = z.object({
  payloadType: z.string(),
  payload: z.string(),
  signatures: z
    .array(z.object({ keyid: z.string().nullish(), sig: z.string() }))
    .max(MAX_SIGNATURES),
});

export type OpenedEnvelope =
  | { readonly signed: true; readonly payload: Buffer; readonly keyName: string }
  | { readonly signed: false; readonly reason: string };

/** Wraps an in-toto statement in a DSSE envelope, which is one line of JSON. */
export function signEnvelope(payload: Buffer, key: SecretKey): Buffer {
  const sig = key.signBytes(signedBytes(PAYLOAD_TYPE, payload)).toString("base64");
  const envelope = {
    payloadType: PAYLOAD_TYPE,
    payload: payload.toString("base64"),
    signatures: [{ keyid: key.name, sig }],
  };
  return Buffer.from(`${JSON.stringify(envelope)}\n`);
}

/** Returns the payload only if one of the keys has signed it. `keyid` is only a hint. */
export function openEnvelope(text: string, keys: readonly PublicKey[]): OpenedEnvelope {
  const envelope = envelopeSchema.safeParse(parseJson(text)).data;
  if (!envelope) return { signed: false, reason: "its provenance is not a DSSE envelope" };
  const { payloadType, signatures } = envelope;
  // Node reads both of the base64 alphabets that DSSE allows.
  const payload = Buffer.from(envelope.payload, "base64");
  const bytes = signedBytes(payloadType, payload);
  const key = keys.find((candidate) =>
    signatures.some(({ sig }) => candidate.hasSigned(bytes, Buffer.from(sig, "base64"))),
  );
  if (!key) {
    const names = signatures.flatMap(({ keyid }) => (keyid ? keyid.slice(0, 100) : []));
    const hint = names.length > 0 ? `. It names the key ${names.join(", ")}` : "";
    return { signed: false, reason: `none of the given keys has signed its provenance${hint}` };
  }
  if (payloadType !== PAYLOAD_TYPE) {
    return { signed: false, reason: "what was signed is not an in-toto statement" };
  }
  return { signed: true, payload, keyName: key.name };
}

/** Returns nothing for text that is not JSON. */
export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** DSSE's pre-authentication encoding. No fingerprint of Nix's begins as it does. */
function signedBytes(type: string, payload: Buffer): Buffer {
  const head = `DSSEv1 ${Buffer.byteLength(type)} ${type} ${payload.length} `;
  return Buffer.concat([Buffer.from(head), payload]);
}
