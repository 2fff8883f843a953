/** The gateway's own OpenAPI document, and the methods' schemas. */
import { useQuery } from "@tanstack/react-query";
import { useState, type ReactNode } from "react";
import type { MethodInfo } from "../../api";
import { useMethods } from "../data/queries";
import { CodeBlock } from "../parts/code-block";
import { Page, Panel } from "../parts/page";
import { Prose } from "../parts/prose";
import { Empty, Loaded } from "../parts/states";
import { useSession } from "../session/session";
import { exampleSteps } from "./example";
import { OperationView, type Operation } from "./operation";
import { SchemaView } from "./schema-view";

interface OpenApi {
  paths: Record<string, Record<string, Omit<Operation, "method" | "path">>>;
  components: { schemas: Record<string, object> };
}

/** Puts each named schema in the place of its reference. */
function inlined<Value>(value: Value, schemas: OpenApi["components"]["schemas"]): Value {
  return JSON.parse(JSON.stringify(value), (_key, item: { $ref?: string } | null) => {
    const name = item?.$ref?.split("/").at(-1);
    return name ? { ...inlined(schemas[name], schemas), ...item } : item;
  }) as Value;
}

function operationsOf({ paths, components }: OpenApi): Operation[] {
  return Object.entries(inlined(paths, components.schemas)).flatMap(([path, byMethod]) =>
    Object.entries(byMethod).map(([method, rest]) => ({
      ...rest,
      method: method.toUpperCase(),
      path,
    })),
  );
}

function groupOf({ path }: Operation): string {
  const name = /^\/v1\/(\w+)/.exec(path)?.[1] ?? "health";
  return name[0].toUpperCase() + name.slice(1);
}

function Operations({ operations }: { operations: readonly Operation[] }): ReactNode {
  if (operations.length === 0) return <Empty title="No route matches." />;
  return [...new Set(operations.map(groupOf))].map((group) => (
    <Panel key={group} title={group}>
      {operations
        .filter((operation) => groupOf(operation) === group)
        .map((operation) => (
          <OperationView key={operation.method + operation.path} operation={operation} />
        ))}
    </Panel>
  ));
}

function MethodView({ method }: { method: MethodInfo }): ReactNode {
  return (
    <details className="operation">
      <summary>
        <code>{method.name}</code> <span className="quiet">{method.summary}</span>
      </summary>
      <SchemaView schema={method.options} />
    </details>
  );
}

function Example(): ReactNode {
  const { client } = useSession();
  return (
    <Panel title="Example: a job from start to end">
      <ol className="column">
        {exampleSteps(client.url).map(({ title, about, commands }, index) => (
          <li key={title} className="example-step">
            <div>
              <h3>
                {index + 1}. {title}
              </h3>
              <p className="quiet">
                <Prose text={about} />
              </p>
            </div>
            <CodeBlock label={`Step ${index + 1}`} text={commands} />
          </li>
        ))}
      </ol>
    </Panel>
  );
}

function saveDocument(document: object): void {
  const link = window.document.createElement("a");
  link.href = `data:application/json,${encodeURIComponent(JSON.stringify(document, null, 2))}`;
  link.download = "openapi.json";
  link.click();
}

export function ApiPage(): ReactNode {
  const { client } = useSession();
  const [search, setSearch] = useState("");
  const query = useQuery({ queryKey: ["openapi"], queryFn: () => client.openApi() });
  const methods = useMethods();
  const matches = ({ method, path, summary }: Operation): boolean =>
    `${method} ${path} ${summary}`.toLowerCase().includes(search.trim().toLowerCase());

  const save = (
    <button disabled={!query.data} onClick={() => saveDocument(query.data ?? {})}>
      Save openapi.json
    </button>
  );
  return (
    <Page title="API" actions={save}>
      <Example />
      <div className="list-controls">
        <input
          type="search"
          aria-label="Search routes"
          placeholder="Search routes"
          value={search}
          onChange={({ target }) => setSearch(target.value)}
        />
      </div>
      <Loaded query={query}>
        {(document) => (
          <Operations operations={operationsOf(document as OpenApi).filter(matches)} />
        )}
      </Loaded>
      <Panel title="Stages of a recipe">
        <Loaded query={methods}>
          {(known) => known.map((method) => <MethodView key={method.name} method={method} />)}
        </Loaded>
      </Panel>
    </Page>
  );
}
