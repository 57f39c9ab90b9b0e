/** What a route answers. It is plain text with the code 200 unless it says otherwise. */
export interface Reply {
  readonly code?: number;
  readonly type?: string;
  readonly headers?: Record<string, string>;
  readonly body: string | AsyncIterable<string>;
}

export const NOT_FOUND: Reply = { code: 404, body: "not found\n" };
