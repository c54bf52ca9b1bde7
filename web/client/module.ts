export { Parkd as default } from "./client";
