import { join } from "node:path";
import { CreateBucketCommand, PutBucketPolicyCommand, S3Client } from "@aws-sdk/client-s3";
import { MINIO } from "./forge.ts";
import { freePort, until } from "./process.ts";

const credentials = { accessKeyId: "dummy", secretAccessKey: "dummy-secret" };

/** Keeps an AWS client away from the host's own credentials and from the metadata service. */
export const AWS_ENV = {
  AWS_REGION: "us-east-1",
  AWS_ACCESS_KEY_ID: credentials.accessKeyId,
  AWS_SECRET_ACCESS_KEY: credentials.secretAccessKey,
  AWS_EC2_METADATA_DISABLED: "true",
  AWS_CONFIG_FILE: "/dev/null",
  AWS_SHARED_CREDENTIALS_FILE: "/dev/null",
};

export const s3Url = (port, bucket = "cache") =>
  `s3://${bucket}?endpoint=127.0.0.1:${port}&scheme=http&region=us-east-1`;

/**
 * Starts a MinIO on loopback with one bucket that anyone may read. `url` is for a writer, which
 * needs `env`, and `publicUrl` is for a Nix that substitutes.
 */
export async function startMinio(lab) {
  const port = await freePort();
  const endpoint = `http://127.0.0.1:${port}`;
  const data = join(lab.dir, `minio-${port}`);
  const server = lab.spawn(MINIO, ["server", "--quiet", "--address", `127.0.0.1:${port}`, data], {
    HOME: lab.dir,
    MINIO_ROOT_USER: credentials.accessKeyId,
    MINIO_ROOT_PASSWORD: credentials.secretAccessKey,
    MINIO_UPDATE: "off",
    MINIO_BROWSER: "off",
    MINIO_CALLHOME_ENABLE: "off",
  });
  await until(
    () => `MinIO, which said:\n${server.stdout}${server.stderr}`,
    () =>
      fetch(`${endpoint}/minio/health/cluster`).then(
        ({ ok }) => ok,
        () => false,
      ),
  );
  const client = new S3Client({ endpoint, region: "us-east-1", forcePathStyle: true, credentials });
  lab.defer(() => client.destroy());
  await client.send(new CreateBucketCommand({ Bucket: "cache" }));
  const Statement = [
    { Effect: "Allow", Principal: "*", Action: "s3:GetObject", Resource: "arn:aws:s3:::cache/*" },
  ];
  const Policy = JSON.stringify({ Version: "2012-10-17", Statement });
  await client.send(new PutBucketPolicyCommand({ Bucket: "cache", Policy }));
  return { url: s3Url(port), publicUrl: `${endpoint}/cache`, env: AWS_ENV, port, client, server };
}
