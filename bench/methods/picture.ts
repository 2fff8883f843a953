/** Draws KL against bytes, a panel for each model, with the dashboard's chart library in Chromium. */
import { join } from "node:path";
import { chromium } from "playwright-core";
import { findInstalled } from "../../services/platform/install/installed";
import { PACKAGE_ROOT } from "../../services/platform/package-root";
import type { Point } from "./rows";

const LIBRARIES = ["d3/dist/d3.min.js", "@observablehq/plot/dist/plot.umd.min.js"];
const COLOURS: Record<Exclude<Point["kind"], "example">, string> = {
  auto: "#000000",
  quantization: "#0072b2",
  pruning: "#d55e00",
  "merging or factoring": "#009e73",
  "other tools": "#a6519c",
  Espalier: "#0072b2",
  "llama-quantize --imatrix": "#d55e00",
};
/** A line joins the points of each of these kinds, which are one tool at several sizes. */
const JOINED: Point["kind"][] = ["auto", "Espalier", "llama-quantize --imatrix"];
const PANEL = { width: 760, height: 640 };
/** In pixels: a label's height, and about that of one of its characters' width. */
const [LINE, CHARACTER] = [11, 6];

/** Runs in the page. A label takes the nearest place beside its dot that is clear of the dots and of earlier labels. */
const DRAW = `
for (const [title, points] of Object.entries(models)) {
  const kinds = Object.keys(colours).filter((kind) => points.some((p) => p.kind === kind));
  const [least, most] = d3.extent(points, (p) => p.mb);
  const scales = {
    x: { type: most < 2 * least ? "linear" : "log", label: "Weights, MB", grid: true, tickFormat: "~f", domain: [least * (least / most) ** 0.1, most * (most / least) ** 0.25] },
    y: { type: "log", label: "KL to the original model", grid: true, nice: true, tickFormat: "~g" },
    color: { domain: kinds, range: kinds.map((kind) => colours[kind]), legend: true },
  };
  const dots = Plot.dot(points, { x: "mb", y: "kl", fill: "kind", r: 4.5 });
  const best = Plot.line(points.filter((p) => joined.includes(p.kind)), { x: "mb", y: "kl", stroke: "kind", sort: "mb", strokeOpacity: 0.3 });
  const options = { ...panel, ...scales, title, marginLeft: 55, style: { fontSize: "11px" } };
  const bare = Plot.plot({ ...options, marks: [dots] });
  const spots = points.map((point) => ({ point, x: bare.scale("x").apply(point.mb), y: bare.scale("y").apply(point.kl) }));
  const taken = spots.map(({ x, y }) => ({ left: x - 5, right: x + 5, y }));
  const isFree = (box) => box.left > options.marginLeft && box.right < panel.width &&
    taken.every((other) => Math.abs(other.y - box.y) >= line || other.left > box.right || box.left > other.right);
  const labels = d3.sort(spots, ({ y }) => y).map(({ point, x, y }) => {
    const width = character * point.label.length;
    const places = d3.range(panel.height).flatMap((far) => [far, -far].flatMap((dy) => [
      { dy, dx: 8, textAnchor: "start", box: { left: x + 8, right: x + 8 + width, y: y + dy } },
      { dy, dx: -8, textAnchor: "end", box: { left: x - 8 - width, right: x - 8, y: y + dy } },
    ]));
    const { box, ...place } = places.find(({ box }) => isFree(box));
    taken.push(box);
    const edge = (scale, pixel) => bare.scale(scale).invert(pixel);
    const leader = { x1: "mb", y1: "kl", x2: edge("x", x + place.dx), y2: edge("y", box.y), stroke: "kind" };
    return [Math.abs(place.dy) > line / 2 ? Plot.link([point], leader) : null, Plot.text([point], { x: "mb", y: "kl", text: "label", fill: "kind", ...place })];
  });
  document.body.append(Plot.plot({ ...options, marks: [best, dots, labels] }));
}`;

function labelOf({ name, seconds }: Point): string {
  return seconds === undefined ? name : `${name} (${Math.max(1, Math.round(seconds))} s)`;
}

export async function drawPicture(
  byModel: Readonly<Record<string, Point[]>>,
  path: string,
): Promise<void> {
  const executablePath =
    process.env.CHROMIUM ?? (await findInstalled({ names: ["chromium"], version: /Chrom/ }));
  if (!executablePath) throw new Error("The picture needs Chromium, on the PATH or in CHROMIUM.");
  const models = Object.entries(byModel).map(
    ([model, points]) =>
      [
        model,
        points
          .filter(({ kind }) => kind !== "example")
          .map((point) => ({ ...point, mb: point.bytes / 1e6, label: labelOf(point) })),
      ] as const,
  );
  const given = {
    models: Object.fromEntries(models),
    colours: COLOURS,
    joined: JOINED,
    panel: PANEL,
    line: LINE,
    character: CHARACTER,
  };
  const browser = await chromium.launch({
    executablePath,
    args: ["--disable-background-networking", "--disable-component-update"],
  });
  try {
    const page = await browser.newPage({
      viewport: { width: models.length * (PANEL.width + 20), height: PANEL.height },
    });
    await page.setContent(
      "<style>body { display: flex; font-family: sans-serif } figure { margin: 0 8px } h2 { font-size: 16px }</style><body>",
    );
    for (const library of LIBRARIES)
      await page.addScriptTag({ path: join(PACKAGE_ROOT, "node_modules", library) });
    await page.evaluate(
      `(({ ${Object.keys(given).join()} }) => { ${DRAW} })(${JSON.stringify(given)})`,
    );
    await page.screenshot({ path, fullPage: true });
  } finally {
    await browser.close();
  }
}
