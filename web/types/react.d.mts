export * from "./source/react/hooks.js";
