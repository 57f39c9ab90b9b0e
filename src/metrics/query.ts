/** The request's fault. Its message is the body of the reply. */
export class BadRequestError extends Error {}

const MAX_VALUE_LENGTH = 1024;

/** The parameters of a URL. One that is empty counts as absent. */
export class Query {
  readonly #parameters: URLSearchParams;

  constructor(text: string) {
    this.#parameters = new URLSearchParams(text);
  }

  text(name: string): string | undefined {
    const value = this.#parameters.get(name) || undefined;
    if (value && (value.length > MAX_VALUE_LENGTH || value.includes("\0")))
      throw new BadRequestError(`${name} must be text of at most ${MAX_VALUE_LENGTH} characters`);
    return value;
  }

  requiredText(name: string): string {
    const value = this.text(name);
    if (value === undefined) throw new BadRequestError(`${name} is missing`);
    return value;
  }

  wholeNumber(name: string): number | undefined {
    const value = this.text(name);
    if (value === undefined) return undefined;
    if (!/^\d{1,15}$/.test(value)) throw new BadRequestError(`${name} must be a whole number`);
    return Number(value);
  }
}
