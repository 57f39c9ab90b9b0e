import { signingKey } from "../test/farm/remote-store.ts";
import { follow, heading } from "./show.ts";

/** Leaves the lab as it found it, without a scheduler. */
export async function publishAndVerify(lab) {
  heading("Every build is signed and uploaded to a binary cache, here a directory");
  const [builder, key] = await Promise.all([lab.builder("dogwood"), signingKey(lab, "demo-1")]);
  const url = `file://${lab.dir}/cache`;
  const secret = `secretKeyFile = "${key.file}"`;
  const scheduler = await lab.serve(
    `[caches.demo]\nurl = "${url}"\n${secret}\n[provenance]\n${secret}`,
  );
  const [path] = (await follow(lab.build("chain 2", builder.line())).ok()).lines;
  console.log(`\n${(await lab.drover(["uploads", "--wait"]).ok()).stdout.trimEnd()}`);
  process.kill(scheduler.pid, "SIGTERM");
  await scheduler.done;

  heading("A new machine substitutes the result with signature checks on, and runs drover verify");
  const conf = `substituters = ${url}\ntrusted-public-keys = ${key.publicKey}`;
  const reader = lab.host("reader", { conf });
  await follow(reader.run("nix-store", ["--realise", path, "--add-root", "result"])).ok();
  const verify = ["verify", path, "--key", key.publicKey, "--from", url, "--recursive"];
  console.log(`\n${(await lab.drover(verify, reader.env).ok()).stdout.trimEnd()}`);
}
