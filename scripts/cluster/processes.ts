import { execFileSync } from "node:child_process";

export interface Process {
  pid: number;
  parent: number;
  group: number;
  uid: number;
  command: string;
}

/** The living processes. A zombie has ended, and waits only to be collected. */
export function processes(): Process[] {
  const listing = execFileSync("ps", ["-Aww", "-o", "pid=,ppid=,pgid=,uid=,stat=,args="]);
  const rows = [...String(listing).matchAll(/^ *(\d+) +(\d+) +(\d+) +(\d+) +(\S+) +(.*)$/gm)];
  return rows
    .filter((row) => !row[5].startsWith("Z"))
    .map(([, pid, parent, group, uid, , command]) => {
      return { pid: +pid, parent: +parent, group: +group, uid: +uid, command };
    });
}

export function descendantsOf(pid: number, all = processes()): Process[] {
  const children = all.filter(({ parent }) => parent === pid);
  return children.flatMap((child) => [child, ...descendantsOf(child.pid, all)]);
}

/** Does nothing if the process has ended already. */
export function signal(pid: number | undefined, name: NodeJS.Signals): void {
  try {
    if (pid !== undefined) process.kill(pid, name);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "ESRCH") throw error;
  }
}
