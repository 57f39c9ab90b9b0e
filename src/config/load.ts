import { existsSync } from "node:fs";
import { parse, TomlError } from "smol-toml";
import type { z } from "zod";
import { pastedCharacterHint, readTextFile } from "../machines/index.ts";
import { defaultConfigPath } from "../relay/index.ts";
import { missingPrices } from "./budgets.ts";
import { prepareEnvironmentFile } from "./environment-file.ts";
import { misplacedKeyHint, unknownKeyHint } from "./key-hints.ts";
import { type Config, configSchema } from "./schema.ts";

/**
 * For reloading. A file that was there once must still be, since going back to the defaults would
 * remove every pool. It changes nothing, so the caller applies `environmentFile`.
 */
export function configLoader(named: string | undefined): () => Config {
  let required = named;
  return () => {
    if (existsSync(defaultConfigPath())) required ??= defaultConfigPath();
    return readConfig(required);
  };
}

/** Reads the named file, else the default one, which need not exist, and its `environmentFile`. */
export function loadConfig(named: string | undefined): Config {
  const config = readConfig(named);
  prepareEnvironmentFile(config)();
  return config;
}

function readConfig(named: string | undefined): Config {
  const path = named ?? defaultConfigPath();
  let text: string | undefined;
  try {
    text = readTextFile(path);
  } catch (error) {
    throw new Error(`cannot read ${path}: ${(error as Error).message}`);
  }
  if (text === undefined && named !== undefined)
    throw new Error(`cannot read ${path}: there is no such file`);
  return parseConfig(text ?? "", path);
}

export function parseConfig(text: string, path: string): Config {
  const parsed = configSchema.safeParse(parseToml(text, path), { reportInput: true });
  const problems = parsed.success
    ? missingPrices(parsed.data)
    : parsed.error.issues.flatMap(describe);
  if (parsed.success && problems.length === 0) return parsed.data;
  throw new Error(problems.map((problem) => `${path}: ${problem}`).join("\n"));
}

function parseToml(text: string, path: string): unknown {
  try {
    return parse(text);
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    const hint = pastedCharacterHint(text, error.line);
    // The rest of the message quotes the file, which may hold a password.
    throw new Error(
      `${path}:${error.line}:${error.column}: ${error.message.split("\n")[0]}${hint}`,
    );
  }
}

function describe(issue: z.core.$ZodIssue): string[] {
  const where = issue.path.map(String);
  if (issue.code === "invalid_type" && issue.input === undefined)
    return [`${where.join(".")} is missing`];
  if (issue.code === "invalid_key") return [`${where.join(".")}: ${issue.issues[0]?.message}`];
  if (issue.code === "unrecognized_keys") {
    return issue.keys.map(
      (key) =>
        `unknown key ${JSON.stringify([...where, key].join("."))}. ${unknownKeyHint(where, key)}`,
    );
  }
  const hint = issue.code === "invalid_type" ? misplacedKeyHint(where) : undefined;
  return [
    `${where.join(".")}: ${issue.message.replace(/^Invalid \w+: /, "")}${hint ? `. ${hint}` : ""}`,
  ];
}
