export { Attestor, attest } from "./attestor.ts";
export { verifyPath } from "./verify.ts";
