import type { Database } from "./database/connection";
import type { Project } from "./generated/client";
import { hubAccess } from "./hub-access";
import { DEFAULT_PROJECT } from "./projects";

type Choice = Pick<Project, "hubToken" | "hasOperatorsToken">;

/**
 * The token with which one project reads the hub. The operator's serves only the default project
 * and those that are granted it. A project with no token reads public repositories.
 */
export class HubTokens {
  constructor(
    private readonly database: Database,
    private readonly project: string,
  ) {}

  private async choice(): Promise<Choice> {
    const found = await this.database.project.findUnique({ where: { name: this.project } });
    return {
      hubToken: found?.hubToken ?? null,
      hasOperatorsToken: this.project === DEFAULT_PROJECT || Boolean(found?.hasOperatorsToken),
    };
  }

  async access(): ReturnType<typeof hubAccess> {
    const [operators, { hubToken, hasOperatorsToken }] = [await hubAccess(), await this.choice()];
    return { ...operators, token: hubToken ?? (hasOperatorsToken ? operators.token : "") };
  }

  async whose(): Promise<"own" | "operator" | "none"> {
    const { hubToken, hasOperatorsToken } = await this.choice();
    if (hubToken) return "own";
    return hasOperatorsToken ? "operator" : "none";
  }

  async choose(choice: Choice): Promise<void> {
    const where = { name: this.project };
    await this.database.project.upsert({ where, create: { ...where, ...choice }, update: choice });
  }
}
