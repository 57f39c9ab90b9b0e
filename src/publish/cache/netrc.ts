/** Returns `USER:PASSWORD` for a host from the text of a netrc file, as curl reads it. */
export function netrcLogin(text: string, host: string): string | undefined {
  const withoutComments = text
    .replace(/^\s*#.*/gm, "")
    .replace(/^\s*macdef\b[\s\S]*?(\n\s*\n|$(?![\s\S]))/gm, "");
  const words = [...withoutComments.matchAll(/"((?:\\.|[^"\\])*)"|\S+/g)].map(
    ([word, quoted]) => quoted?.replace(/\\(.)/g, "$1") ?? word,
  );
  let entry: Map<string, string> | undefined;
  for (let word = words.shift(); word !== undefined; word = words.shift()) {
    const startsEntry = word === "machine" || word === "default";
    if (startsEntry && entry) break;
    const value = word === "default" ? host : (words.shift() ?? "");
    if (!startsEntry) entry?.set(word, value);
    else if (value.toLowerCase() === host) entry = new Map();
  }
  return entry && `${entry.get("login") ?? ""}:${entry.get("password") ?? ""}`;
}
