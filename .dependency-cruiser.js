// Imports point one way. docs/architecture.md has the picture.
const forbid = (name, from, to) => ({ name, severity: "error", from, to });

const LIBRARY = "^services/compression/";

// From the top down. A folder may import only from the floors below its own.
const FLOORS = [
  ["recipe"],
  ["auto"],
  ["methods", "serving"],
  ["exports", "stacks"],
  ["algorithms/quantization", "algorithms/pruning", "algorithms/decomposition"],
  ["algorithms/train", "algorithms/search", "algorithms/calibrate", "algorithms/sensitivity"],
  ["algorithms/sequential"],
  ["evaluate"],
  ["inference"],
  ["stage"],
  ["checkpoint"],
  ["model", "weight-files"],
  ["encodings"],
  ["families", "data"],
  ["sources", "tensor"],
];

/** Matches the library's files in these folders, and those at its root, which are below every floor. */
const within = (folders) =>
  `${LIBRARY}(${[...folders.map((one) => `${one}/`), "[^/]+$"].join("|")})`;

const floorRules = FLOORS.flatMap((floor, at) =>
  floor.map((folder) =>
    forbid(
      `${folder}-uses-only-lower-floors`,
      { path: `${LIBRARY}${folder}/` },
      { path: LIBRARY, pathNot: within([folder, ...FLOORS.slice(at + 1).flat()]) },
    ),
  ),
);

module.exports = {
  forbidden: [
    forbid(
      "compression-and-platform-stand-alone",
      { path: "^services/(compression|platform)/" },
      // Environment variables and recipes write sizes alike.
      { path: "^services/", pathNot: "^services/($1/|compression/parse-size\\.ts$)" },
    ),
    forbid(
      "compression-knows-no-server",
      { path: "^services/compression/" },
      { path: "node_modules/(fastify|bullmq|ioredis|pg|@prisma)/" },
    ),
    forbid(
      "the-api-uses-only-compression",
      { path: "^services/api/" },
      { path: "^services/", pathNot: "^services/(api|compression)/" },
    ),
    forbid(
      "the-dashboard-uses-only-the-public-api",
      { path: "^services/dashboard/" },
      { path: "^services/", pathNot: "^services/(dashboard|api|compression)/" },
    ),
    forbid(
      "the-dashboard-runs-only-in-a-browser",
      { path: "^services/", pathNot: "^services/dashboard/" },
      { path: "^services/dashboard/" },
    ),
    forbid(
      "a-service-uses-no-other",
      { path: "^services/(gateway|worker)/" },
      { path: "^services/(gateway|worker|cli)/", pathNot: "^services/$1/" },
    ),
    forbid(
      "the-sidecar-link-uses-no-service",
      { path: "^services/sidecar/" },
      { path: "^services/", pathNot: "^services/(sidecar|platform|compression)/" },
    ),
    forbid(
      "the-cli-only-starts-services",
      { path: "^services/cli/" },
      { path: "^services/(gateway|worker)/", pathNot: "/main\\.ts$" },
    ),
    ...floorRules,
    forbid("the-root-uses-no-folder", { path: within([]) }, { path: LIBRARY, pathNot: within([]) }),
    forbid("every-folder-has-a-floor", { path: LIBRARY, pathNot: within(FLOORS.flat()) }, {}),
    forbid(
      "a-method-uses-no-other",
      { path: "^services/compression/methods/([^/.]+)", pathNot: "methods/index\\.ts$" },
      { path: "^services/compression/methods/", pathNot: "methods/$1[/.]" },
    ),
    forbid(
      "an-encoding-is-reached-through-its-table",
      { path: LIBRARY, pathNot: `${LIBRARY}(encodings|methods)/` },
      // A method makes the kind that it stores, and any weight may have an adapter.
      { path: `${LIBRARY}encodings/(kinds|residual)/`, pathNot: "/kinds/adapter\\.ts$" },
    ),
    forbid("no-cycles", { pathNot: "/generated/" }, { circular: true }),
  ],
  options: {
    doNotFollow: { path: "node_modules" },
    tsPreCompilationDeps: true,
    enhancedResolveOptions: {
      exportsFields: ["exports"],
      conditionNames: ["require", "node", "default"],
    },
  },
};
