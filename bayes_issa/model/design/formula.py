"""Parse a formula, as written here or pasted from R, into terms."""

import math
import re
from dataclasses import dataclass

from formulaic import Formula

from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.core.limits import require_within
from bayes_issa.expressions.operands import Roles, Term, WrittenFactor, read_factor
from bayes_issa.expressions.parse import NAME, QUOTED, require_short
from bayes_issa.geo.clock import PERIODS
from bayes_issa.model.design.smooths import smooth_expression

MOST_TERMS = 2_000

_MOST_PRODUCTS = 200_000
_MOST_HARMONICS = 12


@dataclass(frozen=True)
class Bar:
    """Random slopes such as ``(a + b || id)``, for each combination of the columns `group`.

    Without an `intercept`, as after ``0 +``, R gives the first factor a slope for every class.
    """

    text: str
    terms: tuple[Term, ...]
    correlated: bool
    group: tuple[str, ...] = ("id",)
    intercept: bool = True


def parse_formula(text: str, roles: Roles) -> tuple[list[Term], list[Bar]]:
    """Return the terms, without an intercept, and the groups of random slopes."""
    if not isinstance(text, str):
        raise BayesIssaError(f"The formula must be text, such as 'elev + cover', not {text!r}.")
    require_short(text)
    *response, right = split_outside_brackets(" ".join(text.split()), "~")
    if response and [name.strip(" `") for name in response] not in [[n] for n in ("", *roles.case)]:
        raise BayesIssaError(
            f"The formula's response is '{'~'.join(response).strip()}', but the used steps are "
            f"marked by {quoted(roles.case)}. Leave the response out."
        )
    fixed, bars = [], []
    for part in map(str.strip, split_outside_brackets(right, "+")):
        part = re.sub(r"(?<=\))\s*-\s*1$", "", part)
        bracketed = part.startswith("(") and _closing_bracket(part, 0) == len(part) - 1
        sides = split_outside_brackets(part[1:-1], "|") if bracketed else []
        if len(sides) > 1:
            bars += _read_bar(part, sides, roles)
        elif not part and right.strip():
            raise BayesIssaError(f"The formula '{text}' has a '+' with no term beside it.")
        else:
            fixed.append(part)
    return _read_terms(" + ".join(fixed), roles), bars


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Split at a character, wherever it is outside brackets and quotes."""
    parts, start, depth = [], 0, 0
    for match in re.finditer(rf"{QUOTED}|`[^`]*`|.", text):
        depth += (match[0] in "([") - (match[0] in ")]")
        if depth < 0:
            break
        if match[0] == separator and depth == 0:
            parts.append(text[start : match.start()])
            start = match.end()
    if depth:
        raise BayesIssaError(f"The brackets in '{text}' do not match.")
    return [*parts, text[start:]]


def _closing_bracket(text: str, opening: int) -> int:
    depth = 0
    for match in re.compile(rf"{QUOTED}|`[^`]*`|.").finditer(text, opening):
        depth += (match[0] == "(") - (match[0] == ")")
        if depth == 0:
            return match.start()
    raise BayesIssaError(f"The brackets in '{text}' do not match.")


def _read_bar(text: str, sides: list[str], roles: Roles) -> list[Bar]:
    if sides[1:-1] not in ([], [""]):
        raise BayesIssaError(f"'{text}' cannot be read. Write random slopes as (a + b || id).")
    terms, group = _read_terms(sides[0], roles), sides[-1].strip(" `")
    if not terms and group in roles.stratum:
        return []  # the Poisson form's stratum intercepts, which the likelihood conditions on
    if not terms:
        raise BayesIssaError(
            f"'{text}' is a random intercept, which cancels within a stratum. Only that of the "
            f"stratum column ({quoted(roles.stratum)}) may stay. Remove it, or give slopes, as "
            "in (elev || id)."
        )
    names: tuple[str, ...] = ()
    parts = split_outside_brackets(sides[0].replace(" ", ""), "+")
    bars, intercept = [], not any(part == "0" or part.endswith("-1") for part in parts)
    for level in split_outside_brackets(sides[-1], "/"):
        for name in (part.strip() for part in split_outside_brackets(level, ":")):
            if not re.fullmatch(NAME, name) or name.strip("`") in roles.stratum:
                raise BayesIssaError(
                    f"'{text}' groups slopes by '{group}', but they can vary only by animal and "
                    f"by columns. Use {quoted(roles.animal)}, or write year, id/year or herd/id."
                )
            names += ("id" if name.strip("`") in roles.animal else name.strip("`"),)
        bars.append(Bar(text, tuple(terms), len(sides) == 2, names, intercept))
    return bars


def _read_terms(text: str, roles: Roles) -> list[Term]:
    """Have formulaic expand the operators, with a plain alias for each operand."""
    aliases: dict[WrittenFactor, str] = {}
    skeleton, position = "", 0
    while match := re.compile(rf"%in%|{NAME}").search(text, position):
        end = match.end()
        if match[0] == "%in%":  # between terms, R's word for nesting
            if re.match(r"\s*(c\s*\(|[-\d'\"])", text[end:]):
                raise BayesIssaError(
                    f"In '{text.strip()}', %in% stands between terms. For a condition, put it "
                    "inside I(), as in I(cover %in% c('forest', 'shrub'))."
                )
            skeleton, position = skeleton + text[position : match.start()] + ":", end
            continue
        if text[end:].lstrip().startswith("("):
            end = _closing_bracket(text, text.index("(", end)) + 1
        operand = text[match.start() : end]
        if re.match(r"\s*(\^|\*\*)", text[end:]):
            raise BayesIssaError(
                f"In a formula, a power of '{operand}' is just '{operand}'. For its square, "
                f"write I({operand}^2)."
            )
        if re.match(r"strata\s*\(", operand):
            _check_strata_call(operand, roles)
            if {text[: match.start()].strip()[-1:], text[end:].strip()[:1]} & set(":*/"):
                raise BayesIssaError(
                    f"'{operand}' cannot be part of an interaction. Remove it: the strata are "
                    "already known."
                )
            alias = "1"
        elif re.match(r"harmonics\s*\(", operand):
            waves = [aliases.setdefault(wave, f"x{len(aliases)}") for wave in _harmonics(operand)]
            alias = f"( {' + '.join(waves)} )"
        elif re.match(r"s\s*\(", operand):
            alias = aliases.setdefault(_smooth(operand), f"x{len(aliases)}")
        else:
            alias = aliases.setdefault(read_factor(operand), f"x{len(aliases)}")
        skeleton += text[position : match.start()] + f" {alias} "
        position = end
    skeleton += text[position:]
    factor_of = {alias: factor for factor, alias in aliases.items()}
    refusal = BayesIssaError(
        f"The formula '{text.strip()}' cannot be read. Join terms with +, : or *, put arithmetic "
        "inside I(), and write random slopes as + (a + b || id)."
    )
    if not re.fullmatch(r"[x\d\s+\-*/:^()]*", skeleton):
        raise refusal
    _count_terms(skeleton.replace("**", "^").replace("-", "+"))
    try:
        terms = [[factor.expr for factor in term.factors] for term in Formula(skeleton)]
        read = [tuple(factor_of[alias] for alias in term) for term in terms if term != ["1"]]
    except Exception as error:  # on stray operators, formulaic raises many kinds
        raise refusal from error
    for factor, alias in aliases.items():
        if skeleton.split().count(alias) == 1 and not any(alias in term for term in terms):
            raise BayesIssaError(
                f"The formula takes away '{factor.label}', which it never adds. Put arithmetic "
                "inside I(). To do without movement terms, give step_length=None or turning=None."
            )
    return read


def _count_terms(skeleton: str) -> int:
    """At most how many terms the operators give, refused before any is made if too many."""
    for operator in "+*/:^":
        if len(parts := split_outside_brackets(skeleton, operator)) > 1:
            break
    else:
        inner = skeleton[skeleton.find("(") + 1 : skeleton.rfind(")")] if "(" in skeleton else ""
        return _count_terms(inner) if inner else 1
    counts = [_count_terms(part) for part in parts]
    advice = "Write out the interactions that you need."
    if operator == "^":
        digits = "".join(parts[1:]).replace(" ", "").strip("()")
        if len(parts) > 2 or not re.fullmatch("0*[0-9]{1,2}", digits):
            raise BayesIssaError(
                "A power of a bracket of terms must be a small whole number, as in (a + b + c)^2. "
                "Put arithmetic inside I()."
            )
        count = sum(math.comb(counts[0], order + 1) for order in range(int(digits)))
        require_within("The formula", count, MOST_TERMS, "terms", advice)
        # formulaic tries every ordering.
        require_within("The formula", counts[0] ** int(digits), _MOST_PRODUCTS, "products", advice)
        return max(count, 1)
    crossed = math.prod(count + 1 for count in counts) - 1
    count = {"*": crossed, ":": math.prod(counts)}.get(operator, sum(counts))
    require_within("The formula", min(count, 10**18), MOST_TERMS, "terms", advice)
    return count


def _smooth(call: str) -> WrittenFactor:
    first, *options = split_outside_brackets(call[call.index("(") + 1 : -1], ",")
    operand = read_factor(first)
    expression = smooth_expression(call, operand.expression, options)
    return WrittenFactor(f"s({operand.label})", expression, operand.as_is)


def _harmonics(call: str) -> list[WrittenFactor]:
    """Sines and cosines, whose labels are terms that a user could have written."""
    found = re.fullmatch(r"harmonics\s*\(\s*(\w+)\s*(?:,\s*([0-9]{1,3})\s*)?\)", call)
    if not found or found[1] not in PERIODS or not 1 <= int(found[2] or 1) <= _MOST_HARMONICS:
        raise BayesIssaError(
            f"'{call}' needs one of {quoted(PERIODS)}, and a number of harmonics from 1 to "
            f"{_MOST_HARMONICS}, as in harmonics(solar_hour, 2). For another cycle, write its "
            "terms out, as in sin(2*pi*moon/29.53)."
        )
    return [
        read_factor(f"{wave}({2 * order}*pi*{found[1]}/{PERIODS[found[1]]})")
        for order in range(1, int(found[2] or 1) + 1)
        for wave in ("sin", "cos")
    ]


def _check_strata_call(call: str, roles: Roles) -> None:
    names = {name.strip(" `") for name in call[call.index("(") + 1 : -1].split(",")}
    if not names - set(roles.animal) or names - {*roles.animal, *roles.stratum}:
        raise BayesIssaError(
            f"'{call}' does not name the stratum column, {quoted(roles.stratum)}. Remove it: "
            "the strata are already known."
        )
