import { WorkerOp } from "../nix/index.ts";

const ROOTS =
  'the gateway keeps no roots for clients. Fetch the result with "nix copy --from" first';
const OPERATOR =
  "Its operator can run that command with --store and the directory of gateway.store";

const REFUSALS: Readonly<Record<number, string>> = {
  [WorkerOp.CollectGarbage]:
    "clients cannot collect or delete paths. The gateway collects its store at gateway.maxSize",
  [WorkerOp.AddIndirectRoot]: ROOTS,
  [WorkerOp.AddPermRoot]: ROOTS,
  [WorkerOp.FindRoots]: ROOTS,
  [WorkerOp.QueryAllValidPaths]:
    'the gateway does not list its store. Name a path, as in "nix path-info -r PATH"',
  [WorkerOp.OptimiseStore]: `the gateway does not optimise its store for clients. ${OPERATOR}`,
  [WorkerOp.VerifyStore]: `the gateway does not verify its store for clients. ${OPERATOR}`,
};

export const NO_REPAIR =
  "the gateway does not repair paths for clients. It drops a path when it finds it damaged";

/** Says why the gateway does not perform an operation, and what to do instead. */
export function refusalOf(op: number): string {
  return (
    REFUSALS[op] ??
    "the gateway can build, copy and describe paths, and this Nix asked for something else. " +
      'Fetch the paths with "nix copy --from", and run the command on a local store'
  );
}
