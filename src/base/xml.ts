/** XML as WebDAV uses it: with namespaces, with no DTD and so no entities, and with a limit on depth. */
import { SaxesParser } from 'saxes';
import { LanStoreError, messageOf, present } from './errors.js';

const MAX_DEPTH = 64;
export const DAV = 'DAV:';
const XML_NAMESPACE = 'http://www.w3.org/XML/1998/namespace';

export interface XmlElement {
  space: string;
  name: string;
  attributes: { space: string; name: string; value: string }[];
  content: (XmlElement | string)[];
}

/** Throws `malformed`. */
export function parseXml(text: string): XmlElement {
  const parser = new SaxesParser({ xmlns: true });
  const top: XmlElement = { space: '', name: '', attributes: [], content: [] };
  const open = [top];
  const addText = (part: string): void => void open.at(-1)?.content.push(part);
  parser.on('doctype', () => parser.fail('a DOCTYPE is not allowed'));
  parser.on('opentag', ({ uri, local, attributes }) => {
    const kept = Object.values(attributes).filter(
      ({ name, prefix }) => name !== 'xmlns' && prefix !== 'xmlns',
    );
    const element = {
      space: uri,
      name: local,
      attributes: kept.map(({ uri: space, local: name, value }) => ({ space, name, value })),
      content: [],
    };
    open.at(-1)?.content.push(element);
    if (open.push(element) > MAX_DEPTH + 1) parser.fail(`it is nested more than ${MAX_DEPTH} deep`);
  });
  parser.on('closetag', () => open.pop());
  parser.on('text', addText);
  parser.on('cdata', addText);
  try {
    parser.write(text).close();
  } catch (error) {
    throw new LanStoreError('malformed', `The XML is refused: ${messageOf(error)}`);
  }
  return present(childrenOf(top)[0]);
}

/** The child elements. With a name, only those that have it in the namespace `DAV:`. */
export function childrenOf(element: XmlElement | undefined, name?: string): XmlElement[] {
  return (element?.content ?? []).filter(
    (child): child is XmlElement =>
      typeof child !== 'string' &&
      (name === undefined || (child.space === DAV && child.name === name)),
  );
}

export function textOf(element: XmlElement | undefined): string {
  return (element?.content ?? [])
    .filter((child) => typeof child === 'string')
    .join('')
    .trim();
}

/** For XML and HTML, in text and in attributes. What XML cannot hold becomes U+FFFD. */
export function escapeMarkup(text: string): string {
  return text
    .replace(/[&<>"'\r\n\t]/g, (character) => `&#${character.charCodeAt(0)};`)
    .replace(/[^\x20-\ud7ff\ue000-\ufffd\u{10000}-\u{10ffff}]/gu, '\ufffd');
}

/** Formats an element that declares its own namespaces, so that it can be embedded anywhere. */
export function formatXml({ space, name, attributes, content }: XmlElement): string {
  const listed = attributes.map((one, at) => {
    const prefix = one.space === '' ? '' : one.space === XML_NAMESPACE ? 'xml:' : `a${at}:`;
    return `${prefix.startsWith('a') ? ` xmlns:a${at}="${escapeMarkup(one.space)}"` : ''} ${prefix}${one.name}="${escapeMarkup(one.value)}"`;
  });
  return `<${name} xmlns="${escapeMarkup(space)}"${listed.join('')}>${content.map((child) => (typeof child === 'string' ? escapeMarkup(child) : formatXml(child))).join('')}</${name}>`;
}

/** Reformats stored XML, which any client may have written. Returns '' unless it is one well-formed element. */
export function sanitizeXml(text: string): string {
  try {
    return text === '' ? '' : formatXml(parseXml(text));
  } catch {
    return '';
  }
}
