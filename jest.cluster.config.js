// Kills and starves real services, measures memory, and checks the deployment files.
// Too slow for `npm test`.
module.exports = {
  ...require("./jest.config"),
  roots: ["tests/cluster"],
  testPathIgnorePatterns: [],
  testTimeout: 300_000,
};
