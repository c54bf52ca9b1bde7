import { resumable } from "./resumable";

Object.assign(globalThis, { resumable });
