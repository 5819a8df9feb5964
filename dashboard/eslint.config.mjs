// The linters are installed under .tools/, so that the page itself needs no Node.
import { createRequire } from "node:module";

const require = createRequire(new URL("../.tools/lint/", import.meta.url));

export default [
  require("@eslint/js").configs.recommended,
  {
    languageOptions: { globals: require("globals").browser },
    rules: {
      eqeqeq: "error",
      "no-restricted-properties": ["error", ...["innerHTML", "outerHTML", "insertAdjacentHTML"].map((property) => ({ property }))],
    },
  },
];
