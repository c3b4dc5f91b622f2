// A MathML tree as a formula. It is built from its nodes, and none of its text is evaluated.
#let accents = (
  "˙": "\u{307}", "¨": "\u{308}", "^": "\u{302}", "~": "\u{303}", "¯": "\u{304}", "→": "\u{20d7}",
)
#let primes = ("′": 1, "″": 2, "‴": 3)
#let get-elements(it) = it.children.filter(child => type(child) != str)
#let get-text(it) = it.children.filter(child => type(child) == str).join(default: "")
#let is-fence(it) = it.attributes.at("fence", default: "") == "true"
#let space-width(it) = {
  let found = it.attributes.at("width", default: "").match(regex("^(\\d+(\\.\\d+)?)em$"))
  if found == none { 0em } else { calc.min(float(found.captures.first()), 4) * 1em }
}

#let render-token(it) = {
  let body = get-text(it)
  if body.clusters().len() != 1 {
    if it.tag == "mn" or body == "" { body } else { math.op(body) }
  } else if it.attributes.at("mathvariant", default: "") == "normal" {
    math.upright(symbol(body))
  } else if body == "/" {
    math.class("normal", symbol(body))
  } else {
    [#symbol(body)]
  }
}

// With `broken`, formulas that stand side by side go on lines of their own.
#let render-formula(it, broken: false) = {
  let tag = it.tag
  if tag in ("mi", "mo", "mn") { return render-token(it) }
  if tag == "mtext" { return text(font: ("Libertinus Serif", "DejaVu Sans"), get-text(it)) }
  if tag == "mspace" {
    let ends-line = "linebreak" in it.attributes or broken and space-width(it) >= 1em
    return if ends-line { linebreak() } else { h(space-width(it)) }
  }
  let inner = get-elements(it)
  if tag == "mtable" {
    let rows = inner.map(row => get-elements(row).map(render-formula))
    if "columnspacing" in it.attributes {
      // Each pair of cells is one equation, aligned between its two sides.
      let mark = $&$.body
      let line(row) = row.chunks(2).map(pair => pair.join(mark)).join(h(2em) + mark)
      return rows.map(line).join(linebreak())
    }
    return math.mat(delim: none, align: left, column-gap: 1em, ..rows)
  }
  let parts = inner.map(render-formula.with(broken: broken and (tag == "math" or inner.len() > 1)))
  let mark = if inner.len() > 1 { get-text(inner.last()) } else { "" }
  if tag == "mfrac" and parts.len() == 2 {
    math.frac(..parts)
  } else if tag == "msqrt" {
    math.sqrt(parts.join(default: []))
  } else if tag == "mroot" and parts.len() == 2 {
    math.root(..parts.rev())
  } else if tag == "mover" and mark in accents {
    math.accent(parts.first(), accents.at(mark))
  } else if tag == "mover" and mark == "―" {
    math.overline(parts.first())
  } else if tag in ("msub", "msup", "msubsup", "munder", "mover", "munderover") and parts.len() > 1 {
    let scripts = (:)
    if tag not in ("msup", "mover") { scripts.b = parts.at(1) }
    if tag not in ("msub", "munder") {
      if mark in primes { scripts.tr = math.primes(primes.at(mark)) } else { scripts.t = parts.last() }
    }
    let base = if tag.starts-with("ms") { parts.first() } else { math.limits(parts.first()) }
    math.attach(base, ..scripts)
  } else if inner.len() > 1 and is-fence(inner.first()) {
    math.lr(parts.join())
  } else {
    parts.join(default: [])
  }
}
