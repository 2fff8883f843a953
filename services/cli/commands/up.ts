import { rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { setting } from "../../platform/settings";
import { openHome } from "../../platform/home";
import { tryLock } from "../../platform/lock";
import { SettingError } from "../../platform/settings";
import { addressFile, homeLock } from "../connection";
import { EmbeddedPlatform } from "../embedded/platform";
import { interruption, untilAborted } from "../interruption";
import { type OutputOptions, printResult } from "../output";
import { signInLink } from "../sign-in-link";

export async function up(
  options: OutputOptions & { port: number; workers?: number },
): Promise<void> {
  const home = openHome();
  const unlock = await tryLock(homeLock(home));
  if (!unlock) {
    throw new SettingError(
      `Another embedded platform is using ${home}. Stop it, or set another ESPALIER_HOME.`,
    );
  }
  const signal = interruption();
  const platform = await EmbeddedPlatform.start(home, unlock, {
    ...options,
    detached: false,
    signal,
  });
  try {
    await writeFile(addressFile(home), platform.url);
    const keyFile = setting("ESPALIER_TOKEN") ? null : join(home, "token");
    const dashboard = await signInLink(platform.url, home);
    const lines = [
      `Espalier is ready at ${platform.url}`,
      `  Dashboard: ${dashboard}`,
      `  Admin key: ${keyFile ? `in ${keyFile}` : "ESPALIER_TOKEN"}`,
      `  Logs:      ${join(home, "logs")}`,
    ];
    printResult(options, { url: platform.url, dashboard, home, keyFile }, lines.join("\n"));
    await untilAborted(signal);
  } finally {
    await rm(addressFile(home), { force: true });
    await platform.stop();
  }
}
