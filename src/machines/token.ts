/** Takes a bearer token from the text of its file. No error quotes that secret. */
export function parseToken(text: string): string {
  const token = text.trim();
  if (!/^[!-~]+$/.test(token))
    throw new Error("it must hold just a token: one word of printable ASCII");
  return token;
}
