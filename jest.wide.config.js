// Sweeps over every family, method, export reader, kernel form and command. Too slow for `npm test`.
module.exports = {
  ...require("./jest.config"),
  roots: ["tests/wide"],
  testPathIgnorePatterns: [],
};
