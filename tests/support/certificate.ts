import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { newFolder } from "./fixtures";

/** A certificate that no machine trusts, for a name that no server has. */
export function selfSigned() {
  const folder = newFolder();
  const [certFile, keyFile] = [join(folder, "cert.pem"), join(folder, "key.pem")];
  const key = [
    "-newkey",
    "ec",
    "-pkeyopt",
    "ec_paramgen_curve:P-256",
    "-nodes",
    "-keyout",
    keyFile,
  ];
  execFileSync("openssl", ["req", "-x509", ...key, "-subj", "/CN=server.test", "-out", certFile], {
    stdio: "pipe",
  });
  return { certFile, keyFile };
}
