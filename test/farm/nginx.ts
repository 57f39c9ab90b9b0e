import { execFileSync } from "node:child_process";
import { mkdirSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { freePort, until } from "./process.ts";

/** WebDAV as nginx has it by default, where a PUT makes no folders. */
export const WEBDAV = "dav_methods PUT DELETE MKCOL; dav_ext_methods PROPFIND OPTIONS;";

/** Starts nginx on loopback. `server` goes into its one server block. */
export async function startNginx(lab, server, { tls = false } = {}) {
  const port = await freePort();
  const dir = join(lab.dir, `nginx-${port}`);
  const root = join(dir, "root");
  mkdirSync(root, { recursive: true });
  const [cert, key] = [`${dir}/cert.pem`, `${dir}/key.pem`];
  const newCertificate =
    "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1";
  if (tls)
    execFileSync("openssl", [...newCertificate.split(" "), "-keyout", key, "-out", cert], {
      stdio: "ignore",
    });
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(
    (kind) => `${kind}_temp_path ${dir}/${kind};`,
  );
  const config = `load_module /usr/lib/nginx/modules/ngx_http_dav_ext_module.so;
    daemon off; master_process off; pid ${dir}/pid; error_log stderr; events {}
    http { access_log off; client_max_body_size 0; ${temporary.join(" ")}
      server { listen 127.0.0.1:${port} ${tls ? `ssl; ssl_certificate ${cert}; ssl_certificate_key ${key}` : ""};
        root ${root}; ${server} } }`;
  const user = process.getuid() === 0 ? "user root;" : "";
  const nginx = lab.spawn(
    "/usr/sbin/nginx",
    ["-e", "stderr", "-c", lab.write(`nginx-${port}/conf`, `${config}\n${user}`)],
    {},
  );
  const answers = () =>
    new Promise((resolve) => {
      const socket = connect(port, "127.0.0.1", () => resolve(socket.destroy())).on("error", () =>
        resolve(false),
      );
    });
  await until(() => `nginx, which said:\n${nginx.stderr}`, answers);
  return { url: `http${tls ? "s" : ""}://127.0.0.1:${port}`, port, root, cert };
}
