/** Reads the file that a setting names. An error is given the setting's key and the file's path. */
export function readFileSetting<T>(key: string, path: string, read: (path: string) => T): T {
  try {
    return read(path);
  } catch (error) {
    throw new Error(`${key}: ${path}: ${(error as Error).message}`);
  }
}
