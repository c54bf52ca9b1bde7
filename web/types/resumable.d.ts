export * from "./source/pusher/resumable.js";
