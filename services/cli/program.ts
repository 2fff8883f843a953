/** The commands, and their arguments. */
import { Command, InvalidArgumentError, Option } from "commander";
import { JOB_STATUSES, MAX_PRIORITY, ROLES } from "../api/values";
import { RUNTIMES } from "../compression/auto/options";
import { parseSize } from "../compression/parse-size";
import { MOST_RANKS } from "../compression/stage/options";
import { accept, pull, push, remove } from "./commands/artifacts";
import { compress } from "./commands/compress";
import { doctor } from "./commands/doctor";
import { gateway, sidecar, worker } from "./commands/foreground";
import { grantHubToken, removeHubToken, setHubToken, showHubToken } from "./commands/hub-token";
import { cancel, jobs, logs, workers } from "./commands/jobs";
import { createKey, listKeys, revokeKey } from "./commands/keys";
import { plan } from "./commands/plan";
import { run, watch } from "./commands/run";
import { setup } from "./commands/setup";
import { stack } from "./commands/stack";
import { up } from "./commands/up";

const DEFAULT_PORT = 8080;

function wholeNumber(least: number, most: number): (text: string) => number {
  return (text) => {
    if (/^-?\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from ${least} to ${most}.`);
  };
}

function share(text: string): number {
  if (/^(0|0?\.\d+|1)$/.test(text)) return Number(text);
  throw new InvalidArgumentError("Give a number from 0 to 1, such as 0.25.");
}

function size(text: string): number {
  const bytes = parseSize(text);
  if (bytes) return bytes;
  throw new InvalidArgumentError("Give a size, such as 4GB or 500MiB.");
}

function amount(text: string): number {
  if (/^\d*\.?\d+$/.test(text)) return Number(text);
  throw new InvalidArgumentError("Give a number, such as 2.5.");
}

function limits(text: string, earlier: Record<string, number> = {}): Record<string, number> {
  const [, name, value] = /^(\w+)=(.+)$/.exec(text) ?? [];
  if (name) return { ...earlier, [name]: amount(value) };
  throw new InvalidArgumentError("Give a limit as NAME=NUMBER, such as maxKl=0.1.");
}

/** Command lines for `--help`, each with what it does. */
type Examples = Record<string, string>;

function helpOn(examples: Examples): string {
  const width = Math.max(...Object.keys(examples).map((args) => args.length));
  const lines = Object.entries(examples).map(
    ([args, meaning]) => `  espalier ${args.padEnd(width)}  # ${meaning}`,
  );
  return `\nExamples:\n${lines.join("\n")}`;
}

export function buildProgram(): Command {
  const program = new Command("espalier")
    .description("Makes language models smaller.")
    .addHelpText(
      "after",
      helpOn({
        "compress OWNER/NAME --size 4GB --out result": "make a model fit",
        "plan recipe.yaml": "check a recipe",
        "run recipe.yaml --out result": "run it, and pull the checkpoint",
        up: "keep the platform and its dashboard running",
        "help run": "more about one command",
      }),
    )
    .exitOverride();
  const port = ["--port <n>", "the gateway's port", wholeNumber(0, 65535), DEFAULT_PORT] as const;
  const ranks = [
    "--tensor-parallel <n>",
    "the GPUs that will share each layer in vLLM",
    wholeNumber(1, MOST_RANKS),
  ] as const;
  const plain = (usage: string, description: string, examples: Examples, parent = program) =>
    parent.command(usage).description(description).addHelpText("after", helpOn(examples));
  const command: typeof plain = (...definition) =>
    plain(...definition).option("--json", "print the result as JSON");

  command("compress <model>", "make a model fit a size, with no recipe and no data", {
    "compress ./my-model --size 4GB --out result": "or OWNER/NAME, for a model on the hub",
    "compress ./my-model --ratio 3 --runtime llama.cpp --minutes 30 --out result":
      "with a GGUF file",
  })
    .requiredOption("--out <dir>", "where the checkpoint goes")
    .addOption(
      new Option("--size <bytes>", "the most that its weights may take, such as 4GB")
        .argParser(size)
        .conflicts("ratio"),
    )
    .option("--ratio <n>", "or how many times smaller than at 16 bits (default: 3)", amount)
    .option("--min-esap <share>", "or the smallest with at least this ESAP, or else fail", share)
    .option("--floor <limit>", "fail past a limit such as maxKl=0.1; may be repeated", limits)
    .option("--minutes <n>", "to spend on finding and training it (default: 10)", amount)
    .addOption(new Option("--runtime <name>", "what must load it").choices(RUNTIMES))
    .option(...ranks)
    .option("--data <source>", "text like your traffic (default: the model writes its own)")
    .action(compress);
  command("run <recipe>", "run a recipe, and pull its checkpoint", {
    "run recipe.yaml --out result": "on ESPALIER_URL, or else on this machine",
    "run recipe.yaml --out result --priority 10 --json": "ahead of the project's other jobs",
  })
    .requiredOption("--out <dir>", "where the checkpoint goes")
    .option(
      "--priority <n>",
      "higher goes first among the project's jobs",
      wholeNumber(-MAX_PRIORITY, MAX_PRIORITY),
      0,
    )
    .action(run);
  command("watch <id>", "follow a job to its end, and print its report", {
    "watch JOB": "Ctrl-C leaves the job running",
    "watch JOB --out result": "and pull the checkpoint at the end",
  })
    .option("--out <dir>", "also pull its checkpoint into this folder")
    .action(watch);
  command("plan <recipe>", "check a recipe, and print its expected size and memory", {
    "plan recipe.yaml --json": "with every default filled in",
  })
    .option(...ranks)
    .action(plan);
  command("up", "run the whole platform on this machine, until interrupted", {
    "up --port 9000 --workers 2": "prints a link to the dashboard",
  })
    .option(...port)
    .option(
      "--workers <n>",
      "how many workers to run (default: one for each GPU, or 1)",
      wholeNumber(0, 64),
    )
    .action(up);
  command("push <path>", "upload a model, an adapter, a data file or a mask; print its id", {
    "push ./my-model": "a recipe then names it as artifact:ID",
    "push text.jsonl": "run again, it sends only what is missing",
  }).action(push);
  command("pull <id>", "download an artifact, a job's checkpoint, or a member as STACK:NAME", {
    "pull JOB --out result": "run again, it goes on where it stopped",
    "pull JOB --rate 0.25 --out small": "one pruning rate of a uniql result",
    "pull STACK:maths --out maths": "one member, as an ordinary checkpoint",
  })
    .requiredOption("--out <dir>", "where the files go")
    .option(
      "--rate <share>",
      "write one prepared pruning rate of a uniql result, such as 0.25",
      share,
    )
    .option("--below-floor", "pull a result that missed its floor, without accepting it")
    .action(pull);
  command("accept <id>", "allow the use of a result that missed its floor", {
    "accept JOB": "it stays marked, but can be pulled, served and stacked",
  }).action(accept);
  command("stack <base> [members...]", "stack deltas and adapters, each as NAME=ID; print its id", {
    "stack BASE maths=JOB code=JOB": "by the ids of jobs or artifacts",
    "stack STACK law=JOB --remove code": "a new stack that shares the earlier one's files",
  })
    .option("--remove <names...>", "members to leave out, where the base is an earlier stack")
    .option("--text <pairs...>", "NAME=FILE or NAME=ID: text by which ID:auto selects a member")
    .action(stack);
  command("jobs", "list the latest jobs", {
    "jobs --status running": "with their time left",
    "jobs --search olmoe --limit 5": "by name or id",
  })
    .option("--limit <n>", "how many", wholeNumber(1, 200), 50)
    .addOption(new Option("--status <status>", "only these").choices(JOB_STATUSES))
    .option("--search <text>", "only those with this in their name, or whose id starts with it")
    .action(jobs);
  command("logs <id>", "print a job's log, following it to its end", {
    "logs JOB --json": "one event on each line, charts too",
  }).action(logs);
  command("cancel <id>", "cancel a job", {
    "cancel JOB": "its finished stages stay in the cache",
  }).action(cancel);
  command("delete <id>", "delete a job or an artifact, and free the files that only it used", {
    "delete JOB": "takes an admin key",
  }).action(remove);
  command("workers", "list the live workers", {
    "workers --json": "for a script",
  }).action(workers);

  const keys = plain("keys", "make, list and revoke API keys", {
    "keys list": "takes an admin key",
  });
  command(
    "create",
    "make a key, and print it this once",
    {
      "keys create --project search --role read": "for someone who only watches",
    },
    keys,
  )
    .addOption(new Option("--role <role>", "what it may do").choices(ROLES).default("submit"))
    .option("--project <name>", "its project, which needs no setting up (default: your key's)")
    .option("--name <text>", "whose it is, or what it is for")
    .action(createKey);
  command(
    "list",
    "list the keys",
    {
      "keys list --json": "for a script",
    },
    keys,
  ).action(listKeys);
  command(
    "revoke <id>",
    "revoke a key",
    {
      "keys revoke KEY_ID": "by the id that the list shows",
    },
    keys,
  ).action(revokeKey);

  const hubToken = plain("hub-token", "choose the token with which a project reads the hub", {
    "hub-token show": "takes an admin key",
  });
  const project = ["--project <name>", "the project (default: your key's)"] as const;
  command("show", "say whose token it is", { "hub-token show --json": "for a script" }, hubToken)
    .option(...project)
    .action(showHubToken);
  command(
    "set",
    "give the project a token of its own, from standard input",
    { "hub-token set": "after `hf auth token |`" },
    hubToken,
  )
    .option(...project)
    .action(setHubToken);
  command(
    "grant <project>",
    "let a project use the operator's token",
    { "hub-token grant vision": "takes the first admin key" },
    hubToken,
  ).action(grantHubToken);
  command(
    "remove",
    "remove the project's token or grant",
    { "hub-token remove --project vision": "it then reads only public repositories" },
    hubToken,
  )
    .option(...project)
    .action(removeHubToken);

  command("doctor", "say what this machine lacks, and how to get it", {
    doctor: "exits with 1 if something is missing",
  }).action(doctor);
  command("setup", "build the Python environment and the kernels now, as for an image", {
    setup: "so that the first job does not wait for it",
  })
    .option("--cuda", "build only the CUDA kernels, which needs nvcc and no GPU")
    .action(setup);
  plain("gateway", "run the gateway alone, on DATABASE_URL and REDIS_URL", {
    "gateway --host 0.0.0.0 --port 8080": "in a container",
  })
    .option("--host <address>", "the address to listen on", "127.0.0.1")
    .option(...port)
    .action(gateway);
  plain("worker", "run a worker alone, on DATABASE_URL and REDIS_URL", {
    "worker --metrics-port 9100": "with a port for Prometheus",
  })
    .option("--host <address>", "the address to serve metrics on", "127.0.0.1")
    .option("--metrics-port <n>", "serve metrics on this port", wholeNumber(0, 65535))
    .action(worker);
  plain("sidecar", "run a sidecar alone", {
    "sidecar --socket /run/espalier.sock": "for a worker's ESPALIER_SIDECAR",
  })
    .option("--socket <path>", "the Unix socket to listen on", "espalier-sidecar.sock")
    .action(sidecar);
  return program;
}
