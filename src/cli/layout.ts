import { ControlClient } from '../control/client.js';
import { renderLayout } from './layout-view.js';
import { print, printJson } from './report.js';

export async function layout(file: string, { json }: { readonly json?: boolean }): Promise<void> {
  const client = await ControlClient.open(file);
  const found = await client.layout().finally(() => client.close());
  if (json) printJson({ file, ...found });
  else print(renderLayout(file, found));
}
