import { createRequire } from "node:module";

// scripts/common.sh installs the packages there.
const require = createRequire(new URL("target/web/", import.meta.url));
const globals = require("globals");

const markup = ["innerHTML", "outerHTML", "insertAdjacentHTML"];

export default [
  { ignores: ["target/", ".shoal/"] },
  require("@eslint/js").configs.recommended,
  {
    rules: {
      eqeqeq: "error",
      "max-len": ["error", 120],
      "no-eval": "error",
      "no-restricted-properties": ["error", ...markup.map((property) => ({ property, message: "Show text as text." }))],
      "no-var": "error",
      "prefer-const": "error",
    },
  },
  { files: ["roles/**/*.js"], languageOptions: { globals: globals.browser } },
  { files: ["**/*.mjs"], languageOptions: { globals: globals.node } },
];
