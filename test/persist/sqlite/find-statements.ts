/**
 * Finds the SQL in src/ with the TypeScript compiler: every call that hands text to a database, with each text that it
 * can hand over. What cannot be worked out from the source is reported, and never left out.
 */
import { join, relative } from 'node:path';
import ts from 'typescript';
import { ROOT } from '../../lab/bundle.js';

export interface Statement {
  /** From the root, as `src/catalog/catalog.ts`. */
  file: string;
  line: number;
  sql: string;
  /** The required fields of the type that the caller casts its rows to, if it has one. */
  fields?: string[] | undefined;
  /** The caller takes one bare value from each row. */
  isOneColumn?: boolean;
  /** How many values the call binds, if its arguments show that. */
  valueCount?: number | undefined;
}

export interface FoundSql {
  statements: Statement[];
  /** The steps of each file's `DatabaseSchema`, if all of them are plain SQL. */
  migrations: Map<string, string[]>;
  /** The files of calls whose text is known only at run time, one for each call. */
  unresolved: string[];
  /** The files of strings that look like SQL and reach no call that was found, one for each string. */
  stray: string[];
}

type Constant = string | number;
/** The arguments of the calls that are being evaluated. */
type Bindings = Map<ts.Node, Constant[]>;

/** The methods that take SQL as their first argument, by class. */
const SQL_METHODS: Record<string, string[]> = {
  Sql: ['run', 'get', 'all', 'has', 'value', 'column'],
  SharedDatabase: ['run', 'get', 'all'],
  Database: ['prepare', 'exec'],
};
const METHOD_NAMES = new Set(Object.values(SQL_METHODS).flat());
const LOOKS_LIKE_SQL =
  /\b(SELECT \S|INSERT (OR|INTO) |REPLACE INTO |DELETE FROM |UPDATE \w+ SET |CREATE TABLE |PRAGMA \w)/;
const OPERATORS: Partial<Record<ts.SyntaxKind, (a: number, b: number) => number>> = {
  [ts.SyntaxKind.PlusToken]: (a, b) => a + b,
  [ts.SyntaxKind.MinusToken]: (a, b) => a - b,
  [ts.SyntaxKind.AsteriskToken]: (a, b) => a * b,
  [ts.SyntaxKind.SlashToken]: (a, b) => a / b,
};

class Unresolved extends Error {}

function nodesIn(root: ts.Node): ts.Node[] {
  const nodes = [root];
  for (const node of nodes) node.forEachChild((child) => void nodes.push(child));
  return nodes;
}

function combine<T>(left: Constant[], right: Constant[], how: (a: never, b: never) => T): T[] {
  return left.flatMap((a) => right.map((b) => how(a as never, b as never)));
}

/** Works out every value that an expression can have, or throws `Unresolved`. */
class Evaluator {
  /** All expressions that have gone into a value. */
  readonly seen = new Set<ts.Node>();

  constructor(private readonly checker: ts.TypeChecker) {}

  valuesOf(node: ts.Expression, bindings: Bindings = new Map()): Constant[] {
    this.seen.add(node);
    const valuesOf = (part: ts.Expression): Constant[] => this.valuesOf(part, bindings);
    if (ts.isStringLiteralLike(node)) return [node.text];
    if (ts.isParenthesizedExpression(node)) return valuesOf(node.expression);
    if (ts.isConditionalExpression(node)) return [node.whenTrue, node.whenFalse].flatMap(valuesOf);
    if (ts.isTemplateExpression(node))
      return node.templateSpans.reduce(
        (starts, { expression, literal }) =>
          combine(starts, valuesOf(expression), (start, value) => start + value + literal.text),
        [node.head.text],
      );
    if (ts.isBinaryExpression(node)) {
      const operator = OPERATORS[node.operatorToken.kind];
      if (operator) return combine(valuesOf(node.left), valuesOf(node.right), operator);
    }
    if (ts.isIdentifier(node)) return this.#valuesOfName(node, bindings);
    if (ts.isCallExpression(node)) return this.#resultsOf(node, bindings);
    return this.#literalsInTypeOf(node) ?? this.#giveUp();
  }

  #valuesOfName(name: ts.Identifier, bindings: Bindings): Constant[] {
    const declaration = this.#declarationOf(name);
    if (declaration && ts.isParameter(declaration))
      return (
        bindings.get(declaration) ?? this.#literalsInTypeOf(name) ?? this.#argumentsFor(declaration)
      );
    if (!declaration || !ts.isVariableDeclaration(declaration)) return this.#giveUp();
    if (!(declaration.parent.flags & ts.NodeFlags.Const)) return this.#giveUp();
    if (declaration.initializer) return this.valuesOf(declaration.initializer, bindings);
    const loop = declaration.parent.parent;
    if (ts.isForOfStatement(loop) && ts.isArrayLiteralExpression(loop.expression))
      return loop.expression.elements.flatMap((element) => this.valuesOf(element, bindings));
    return this.#giveUp();
  }

  /** Follows a parameter to its callers, unless the function may have callers in other files. */
  #argumentsFor(parameter: ts.ParameterDeclaration): Constant[] {
    const { parent } = parameter;
    const owner = ts.isArrowFunction(parent) ? parent.parent : parent;
    const isLocal = ts.isMethodDeclaration(owner)
      ? ts.isPrivateIdentifier(owner.name)
      : !(ts.getCombinedModifierFlags(owner as ts.Declaration) & ts.ModifierFlags.Export);
    const values = nodesIn(parameter.getSourceFile())
      .filter(ts.isCallExpression)
      .filter((call) => isLocal && this.#declarationOf(call.expression) === owner)
      .flatMap((call) =>
        this.valuesOf(call.arguments[parent.parameters.indexOf(parameter)] ?? this.#giveUp()),
      );
    return values.length > 0 ? values : this.#giveUp();
  }

  /** Evaluates a call of a function whose body is one `return`. */
  #resultsOf(call: ts.CallExpression, bindings: Bindings): Constant[] {
    const callee = this.#declarationOf(call.expression);
    if (!callee || !ts.isFunctionDeclaration(callee)) return this.#giveUp();
    const first = callee.body?.statements[0];
    if (!first || !ts.isReturnStatement(first) || !first.expression) return this.#giveUp();
    const inner: Bindings = new Map(
      call.arguments.map((value, at) => [callee.parameters[at], this.valuesOf(value, bindings)]),
    );
    return this.valuesOf(first.expression, inner);
  }

  #literalsInTypeOf(node: ts.Node): Constant[] | undefined {
    const type = this.checker.getTypeAtLocation(node);
    const members = type.isUnion() ? type.types : [type];
    return members.every((member) => member.isStringLiteral() || member.isNumberLiteral())
      ? members.map(({ value }) => value)
      : undefined;
  }

  #declarationOf(name: ts.Node): ts.Declaration | undefined {
    const symbol = this.checker.getSymbolAtLocation(name);
    const isImported = symbol && symbol.flags & ts.SymbolFlags.Alias;
    return (isImported ? this.checker.getAliasedSymbol(symbol) : symbol)?.valueDeclaration;
  }

  #giveUp(): never {
    throw new Unresolved();
  }
}

/** The name of the method, if this is a call that takes SQL. */
function sqlMethodOf(
  checker: ts.TypeChecker,
  { expression }: ts.CallExpression,
): string | undefined {
  if (!ts.isPropertyAccessExpression(expression)) return undefined;
  const method = expression.name.text;
  if (!METHOD_NAMES.has(method)) return undefined;
  const owner = checker.getSymbolAtLocation(expression)?.declarations?.[0]?.parent;
  const ownerName = owner && ts.getNameOfDeclaration(owner as ts.Declaration)?.getText();
  return SQL_METHODS[ownerName ?? '']?.includes(method) ? method : undefined;
}

/** The row type may be spelled out in the call, or follow from what the caller does with the result. */
function fieldsOf(checker: ts.TypeChecker, call: ts.CallExpression): string[] | undefined {
  const signature = checker.getResolvedSignature(call);
  const row = signature && checker.getTypeArgumentsForResolvedSignature(signature)?.at(-1);
  // A call that only tests whether there is a row may be inferred as boolean.
  if (!row || checker.getNonNullableType(row).flags & ts.TypeFlags.BooleanLike) return undefined;
  // `pluck` gives a bare value, and `raw` an array.
  if (checker.isArrayType(row) || row.getSymbol()?.name === 'Buffer') return undefined;
  const fields = checker
    .getNonNullableType(row)
    .getProperties()
    .filter(({ flags }) => !(flags & ts.SymbolFlags.Optional));
  return fields.length > 0 ? fields.map(({ name }) => name) : undefined;
}

function compile(): ts.Program {
  const { config } = ts.readConfigFile(join(ROOT, 'tsconfig.json'), ts.sys.readFile);
  const { fileNames, options } = ts.parseJsonConfigFileContent(config, ts.sys, ROOT);
  return ts.createProgram(fileNames, options);
}

export function findSql(): FoundSql {
  const program = compile();
  const checker = program.getTypeChecker();
  const evaluator = new Evaluator(checker);
  const found: FoundSql = { statements: [], migrations: new Map(), unresolved: [], stray: [] };
  const nodes = program
    .getRootFileNames()
    .flatMap((name) => nodesIn(program.getSourceFile(name) as ts.SourceFile));
  const fileOf = (node: ts.Node): string => relative(ROOT, node.getSourceFile().fileName);

  function addCall(call: ts.CallExpression, method: string): void {
    const [text, ...values] = call.arguments;
    const isCounted = !SQL_METHODS.Database.includes(method) && !values.some(ts.isSpreadElement);
    const isOneColumn = method === 'value' || method === 'column';
    const facts = {
      file: fileOf(call),
      line: 1 + call.getSourceFile().getLineAndCharacterOfPosition(text.getStart()).line,
      fields: isOneColumn ? undefined : fieldsOf(checker, call),
      isOneColumn,
      valueCount: isCounted ? values.length : undefined,
    };
    try {
      for (const value of new Set(evaluator.valuesOf(text).map(String)))
        for (const sql of method === 'exec' ? value.split(';') : [value])
          if (sql.trim() !== '') found.statements.push({ ...facts, sql });
    } catch (error) {
      if (!(error instanceof Unresolved)) throw error;
      found.unresolved.push(facts.file);
    }
  }

  const migrationNodes = new Set<ts.Node>();
  for (const node of nodes) {
    if (!ts.isPropertyAssignment(node) || node.name.getText() !== 'migrations') continue;
    if (!ts.isArrayLiteralExpression(node.initializer)) continue;
    const steps = node.initializer.elements;
    const plain = steps.filter((step) => !ts.isFunctionLike(step));
    const texts = plain.flatMap((step) => evaluator.valuesOf(step).map(String));
    if (plain.length === steps.length) found.migrations.set(fileOf(node), texts);
    for (const part of nodesIn(node)) migrationNodes.add(part);
  }
  for (const call of nodes.filter(ts.isCallExpression)) {
    const method = sqlMethodOf(checker, call);
    // A step fits only the format before it. Making the database runs it there.
    if (method && migrationNodes.has(call)) evaluator.valuesOf(call.arguments[0]);
    else if (method) addCall(call, method);
  }
  found.stray = nodes
    .filter((node) => ts.isStringLiteralLike(node) || ts.isTemplateExpression(node))
    .filter((node) => !evaluator.seen.has(node) && LOOKS_LIKE_SQL.test(node.getText()))
    .map(fileOf);
  return found;
}
