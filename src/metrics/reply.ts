import { redact } from "./status.ts";

/** What a route answers. It is plain text with the code 200 unless it says otherwise. */
export interface HttpReply {
  readonly code?: number;
  readonly type?: string;
  readonly headers?: Record<string, string>;
  readonly body: string | AsyncIterable<string>;
}

export const NOT_FOUND: HttpReply = { code: 404, body: "not found\n" };

/** Keys, passwords and quoted logs are left out, and what is absent becomes null. */
export function jsonReply(report: object): HttpReply {
  const plain = (_: string, value: unknown): unknown =>
    typeof value === "string" ? redact(value) : (value ?? null);
  return { type: "application/json", body: JSON.stringify(report, plain) };
}
