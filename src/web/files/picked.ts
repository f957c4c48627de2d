/** Turns the files and folders that the user has dropped or chosen into a flat list. */

const MAX_PICKED = 100_000;

/** A file, or a folder if `file` is missing. In a list, a folder comes before its contents. */
export interface Picked {
  /** Relative to the folder that it is uploaded to. */
  path: string;
  file?: File;
}

export function pickedFromInput(files: FileList): Picked[] {
  const found = new Map<string, Picked>();
  for (const file of Array.from(files)) {
    const path = file.webkitRelativePath || file.name;
    for (const { index } of path.matchAll(/\//g))
      found.set(path.slice(0, index), { path: path.slice(0, index) });
    found.set(path, { path, file });
  }
  checkCount(found.size);
  return [...found.values()];
}

/** A drop can be read only while its event is being handled, so its entries are taken before the first `await`. */
export async function pickedFromDrop({ items, files }: DataTransfer): Promise<Picked[]> {
  const queue = Array.from(items).flatMap((item) => item.webkitGetAsEntry() ?? []);
  if (queue.length === 0) return pickedFromInput(files);
  const found: Picked[] = [];
  for (const entry of queue) {
    const path = entry.fullPath.slice(1);
    try {
      if (entry.isFile)
        found.push({
          path,
          file: await new Promise<File>((resolve, reject) =>
            (entry as FileSystemFileEntry).file(resolve, reject),
          ),
        });
      else {
        found.push({ path });
        const reader = (entry as FileSystemDirectoryEntry).createReader();
        for (
          let page;
          (page = await new Promise<FileSystemEntry[]>((resolve, reject) =>
            reader.readEntries(resolve, reject),
          )).length > 0;
        )
          queue.push(...page);
      }
    } catch {
      throw new Error(`${path} cannot be read, so nothing has been uploaded.`);
    }
    checkCount(queue.length);
  }
  return found;
}

function checkCount(count: number): void {
  if (count > MAX_PICKED)
    throw new Error(
      `A browser uploads ${MAX_PICKED.toLocaleString()} files at once. For more, use "lanstore put -r".`,
    );
}
