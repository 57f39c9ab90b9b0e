/** One thing for the user to do: lines to put in a file, or else to run. */
export interface SetupStep {
  readonly title: string;
  readonly file?: string;
  readonly lines: readonly string[];
}
