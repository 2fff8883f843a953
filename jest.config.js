// Every test. The quick and the slow config each choose a part.
const { availableParallelism } = require("node:os");

module.exports = {
  // With the sources as roots, Jest can tell which tests import a changed file.
  roots: ["tests", "services", "scripts"],
  testRegex: "\\.test\\.ts$",
  setupFiles: ["./tests/support/harness/quiet.ts"],
  transform: {
    "\\.(ts|js)$": ["@swc/jest", { jsc: { target: "es2022", parser: { syntax: "typescript" } } }],
  },
  // The Parquet libraries are ES modules.
  transformIgnorePatterns: ["/node_modules/(?!hyparquet|hysnappy)", "/generated/client\\.js$"],
  // A global is slow to read in Jest's sandbox, and numeric code reads these in its loops.
  sandboxInjectedGlobals: ["Array", "Map", "Math", "Number", "Object", "Set", "Uint8Array"],
  // One of Arrow's modules declares a class Map, which clashes with that list. Its bundle does not.
  moduleNameMapper: { "^apache-arrow$": "<rootDir>/node_modules/apache-arrow/Arrow.es2015.min.js" },
  globalSetup: "./tests/support/harness/global-setup.ts",
  globalTeardown: "./tests/support/harness/global-teardown.ts",
  testSequencer: "./tests/support/harness/sequencer.js",
  // A worker keeps one core busy, and its sidecars and platform take up to 4 GB.
  maxWorkers: Math.min(availableParallelism(), 4),
  // With a limit, even one file runs in a worker. Jest can then end a test that has timed out.
  workerIdleMemoryLimit: "1500MB",
  // The default of half a second reports leaks that are none when the machine is busy.
  workerGracefulExitTimeout: 5000,
  testTimeout: 300_000,
};
