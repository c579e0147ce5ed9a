import js from "@eslint/js";

export default [
  js.configs.recommended,
  // The type checker finds unknown names, and knows that the page's files share one scope.
  { rules: { "no-undef": "off", "no-unused-vars": ["error", { vars: "local" }], "max-len": ["error", 140], eqeqeq: "error" } },
  { ignores: ["tests/**"], languageOptions: { sourceType: "script" } },
];
