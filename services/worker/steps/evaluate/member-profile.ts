/** Describes a delta's or an adapter's text, for member selection in a stack that it joins. */
import { Readable } from "node:stream";
import { portionsOf, selectionRoles } from "../../../compression/recipe/plan-data";
import {
  MEMBER_PROFILE_FILE,
  PROFILE_KIND,
  profileOf,
  selectionTexts,
} from "../../../compression/stacks/member-selection";
import type { StepContext } from "../../step-context";

/** Text that the original model wrote says nothing of what the result is for, and gives none. */
export async function publishMemberProfile(
  { plan, data, storage }: StepContext,
  checkpointId: string,
): Promise<void> {
  const role = selectionRoles(plan.recipe.data).find((name) => plan.data[name]);
  if (!role) return;
  const texts: string[] = [];
  for (const portion of portionsOf(data.roleOf(role))) {
    texts.push(...(await selectionTexts((await data.open(portion)).file, portion.end)));
  }
  const profile = profileOf(texts);
  if (!profile) return;
  const blob = await storage.put(Readable.from([Buffer.from(JSON.stringify(profile))]));
  const files = [{ path: MEMBER_PROFILE_FILE, ...blob }];
  await storage.publish(PROFILE_KIND, `${plan.recipe.name}, word counts`, files, [checkpointId]);
}
