// eslint-disable-next-line @typescript-eslint/no-explicit-any -- Info is whatever the token has.
export interface Member<Info = any> {
  id: string;
  info: Info;
}

export interface MemberChange {
  name: "parkd:member_added" | "parkd:member_removed";
  member: Member;
}

/** Who is in a presence channel. Each method returns what it has really changed. */
export class Members {
  readonly byId = new Map<string, unknown>();

  list(): Member[] {
    return [...this.byId].map(([id, info]) => ({ id, info }));
  }

  add({ id, info }: Member): MemberChange[] {
    const isNew = !this.byId.has(id);
    this.byId.set(id, info);
    return isNew ? [{ name: "parkd:member_added", member: { id, info } }] : [];
  }

  remove(id: string): MemberChange[] {
    const member = { id, info: this.byId.get(id) };
    return this.byId.delete(id) ? [{ name: "parkd:member_removed", member }] : [];
  }

  /** A list after a reconnect or a gap shows as the joins and leaves that were missed. */
  replace(members: Member[]): MemberChange[] {
    const present = new Set(members.map(({ id }) => id));
    const absent = [...this.byId.keys()].filter((id) => !present.has(id));
    const leaves = absent.flatMap((id) => this.remove(id));
    return leaves.concat(members.flatMap((member) => this.add(member)));
  }
}
