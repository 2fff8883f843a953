// Runs one of the project's TypeScript programs, after installing and compiling what is missing.
// `node bin/launch.js FILE.ts` runs any of them, and with no file only sets up. bin/espalier runs
// the CLI.
const { spawnSync } = require("node:child_process");
const { createHash } = require("node:crypto");
const fs = require("node:fs");
const { join } = require("node:path");
const { gzipSync } = require("node:zlib");

const ROOT = join(__dirname, "..");
const DIST = join(ROOT, "dist");
const SOURCE_FOLDERS = ["services", "examples", "bench", "scripts"];
const DASHBOARD = join("services", "dashboard");
/** The bundle has a fixed place, since a running gateway outlasts the folder of its own build. */
const DASHBOARD_BUNDLE = join(DIST, "dashboard");
const KEPT_BUILDS = 10;
const DASHBOARD_ENTRIES = ["index.html", "icon.svg", "main.tsx", "style.css"];

function modifiedAt(path) {
  return fs.statSync(join(ROOT, path), { throwIfNoEntry: false })?.mtimeMs;
}

/** Only a clone has a lock file. An installed package got its dependencies from npm. */
function installPackages() {
  const locked = modifiedAt("package-lock.json");
  const installed = modifiedAt("node_modules/.package-lock.json");
  // npm writes the two files moments apart, in either order.
  if (locked === undefined || (installed !== undefined && installed > locked - 5000)) return;

  console.error("Installing the npm packages (once)...");
  const flags = [
    "--include=dev",
    "--ignore-scripts",
    "--no-audit",
    "--no-fund",
    "--loglevel=error",
  ];
  const { status } = spawnSync("npm", ["ci", ...flags], { cwd: ROOT, stdio: ["ignore", 2, 2] });
  if (status !== 0) throw new Error("`npm ci` failed. Mend what it reports above, and try again.");
}

function listSources() {
  return SOURCE_FOLDERS.filter((folder) => fs.existsSync(join(ROOT, folder))).flatMap((folder) =>
    fs
      .readdirSync(join(ROOT, folder), { recursive: true })
      .filter((path) => /\.(tsx?|css|html|svg)$/.test(path) && !path.endsWith(".d.ts"))
      .map((path) => join(folder, path)),
  );
}

async function build(sources, folder) {
  const esbuild = require("esbuild");
  const modules = sources.filter((path) => path.endsWith(".ts") && !path.startsWith(DASHBOARD));
  const isBundled = (path) => path.endsWith(".bundled.ts");
  const forNode = {
    absWorkingDir: ROOT,
    outbase: ROOT,
    outdir: folder,
    format: "cjs",
    platform: "node",
    target: "node20",
    supported: { "dynamic-import": false },
    sourcemap: true,
  };
  const programs = esbuild.build({
    ...forNode,
    entryPoints: modules.filter((path) => !isBundled(path)),
  });
  const bundles = esbuild.build({
    ...forNode,
    entryPoints: modules.filter(isBundled),
    bundle: true,
  });
  const dashboard = esbuild.build({
    absWorkingDir: ROOT,
    entryPoints: DASHBOARD_ENTRIES.map((name) => join(DASHBOARD, name)),
    outdir: DASHBOARD_BUNDLE,
    write: false,
    format: "esm",
    splitting: true,
    loader: { ".html": "copy", ".svg": "copy" },
    // Under node_modules, esbuild would not read this from the folder's tsconfig.json.
    tsconfigRaw: { compilerOptions: { jsx: "react-jsx", strict: true } },
    bundle: true,
    minify: true,
    target: "es2023",
  });
  const [{ outputFiles }] = await Promise.all([dashboard, programs, bundles]);
  await esbuild.stop();
  fs.mkdirSync(DASHBOARD_BUNDLE, { recursive: true });
  for (const { path, contents } of outputFiles) {
    fs.writeFileSync(path, contents);
    fs.writeFileSync(`${path}.gz`, gzipSync(contents));
  }
}

/** The latest builds stay, since a gateway that is running starts its threads from its own. */
function removeOldBuilds() {
  const builds = fs
    .readdirSync(DIST)
    .filter((name) => join(DIST, name) !== DASHBOARD_BUNDLE)
    .map((name) => ({ name, time: modifiedAt(join("dist", name)) ?? 0 }))
    .sort((a, b) => b.time - a.time);
  for (const { name } of builds.slice(KEPT_BUILDS)) {
    fs.rmSync(join(DIST, name), { recursive: true, force: true });
  }
}

/** Each state of the sources has a folder of its own, which appears whole or not at all. */
async function compile() {
  const sources = listSources().sort();
  // The hash is of the contents, since an image's layers change the files' times and are read-only.
  const hash = createHash("sha256");
  // The manifest pins the libraries that the dashboard's bundle holds.
  for (const path of ["package.json", ...sources]) {
    hash.update(`${path}\0`).update(fs.readFileSync(join(ROOT, path)));
  }
  const name = hash.digest("hex").slice(0, 16);
  const target = join(DIST, name);
  if (fs.existsSync(target)) return target;

  try {
    fs.mkdirSync(DIST, { recursive: true });
    fs.accessSync(DIST, fs.constants.W_OK);
  } catch (cause) {
    throw new Error(
      `Espalier compiles itself into ${DIST}, which you cannot write to. ` +
        "Install it as this user, such as with `npm install --global --prefix ~/.local`.",
      { cause },
    );
  }
  const staging = join(DIST, `${name}.${process.pid}`);
  await build(sources, staging);
  try {
    fs.renameSync(staging, target);
  } catch (error) {
    // Another launch may have compiled the same sources meanwhile.
    if (!fs.existsSync(target)) throw error;
    fs.rmSync(staging, { recursive: true });
  }
  removeOldBuilds();
  return target;
}

async function launch(program) {
  let compiled;
  try {
    if (Number.parseInt(process.versions.node) < 20) {
      throw new Error(`Espalier needs Node 20 or later, and this is ${process.version}.`);
    }
    installPackages();
    compiled = await compile();
  } catch (error) {
    console.error(error.message);
    process.exit(1);
  }
  if (program) require(join(compiled, program.replace(/\.ts$/, ".js")));
}

module.exports = { launch };

if (require.main === module) launch(process.argv.splice(2, 1)[0]);
