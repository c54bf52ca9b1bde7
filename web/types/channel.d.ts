export type { Channel, Member, SubscribeOptions } from "./source/client/client";
