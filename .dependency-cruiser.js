// Imports point one way. docs/architecture.md has the picture.
const forbid = (name, from, to) => ({ name, severity: "error", from, to });

module.exports = {
  forbidden: [
    forbid(
      "compression-and-platform-stand-alone",
      { path: "^services/(compression|platform)/" },
      { path: "^services/", pathNot: "^services/$1/" },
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
      "the-cli-only-starts-services",
      { path: "^services/cli/" },
      { path: "^services/(gateway|worker)/", pathNot: "/main\\.ts$" },
    ),
    forbid(
      "a-method-uses-no-other",
      { path: "^services/compression/methods/([^/.]+)", pathNot: "methods/index\\.ts$" },
      { path: "^services/compression/methods/", pathNot: "methods/($1[/.]|method\\.ts$)" },
    ),
    forbid(
      "no-cycles",
      { pathNot: "/generated/" },
      { circular: true, viaOnly: { dependencyTypesNot: ["type-only"] } },
    ),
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
