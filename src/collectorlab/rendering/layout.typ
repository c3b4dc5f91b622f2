// The PDF layout. `pdf.py` supplies document.json, whose strings are never evaluated.
#import "formulas.typ": render-formula
#import "line_breaks.typ": render-text
#import "tables.typ": render-table
#let data = json("document.json")
// Typst hashes all that a function captures, so those that run often take these and not `data`.
#let (is-book, anchors) = (data.book, data.anchors)
#let is-compact = data.at("compact", default: false)
#let in-parts = data.chapters.filter(item => item.in-part).map(item => label(item.anchor))
#let blue = rgb("#005a8d")
#let shade = rgb("#f0f5f9")
#let grey = luma(85)
#let text-width = 160mm

#set document(title: data.title)
#set text(font: ("Libertinus Serif", "DejaVu Sans"), size: if is-compact { 9.5pt } else { 11pt }, lang: "en", region: "GB")
#set par(justify: is-book, leading: 0.62em, spacing: 0.95em)
#set list(indent: 0.6em, spacing: 0.75em)
#set enum(indent: 0.6em, spacing: 0.75em)
#show raw: set text(font: ("DejaVu Sans Mono", "DejaVu Sans"))
#show heading: set par(justify: false)
#show heading: set text(hyphenate: false)
#show heading.where(level: 2): set text(size: 13pt)
#show heading.where(level: 2): set block(above: 1.6em, below: 0.85em)
#show heading.where(level: 3): set text(size: 11pt)
#show heading.where(level: 3): set block(above: 1.3em, below: 0.75em)
#let section-heading(it) = block(above: if is-compact { 1.1em } else { 1.5em }, below: 0.8em, sticky: true, {
  text(size: if is-compact { 12pt } else { 15pt }, fill: blue, it.body)
})
// A part's number already includes "Part", since the contents show it too.
#let is-part(it) = it.supplement == [Part]
#let format-number(it) = if is-part(it) { (it.numbering)() } else [#it.supplement #(it.numbering)()]
#let chapter-heading(it) = block(above: 14mm, below: 9mm, sticky: true, {
  if it.numbering != none {
    block(below: 4mm, text(size: 12pt, weight: "regular", fill: blue, format-number(it)))
  }
  text(size: 21pt, it.body)
})
// A part has no page of its own. Its title is a band above its first chapter's.
#let part-heading(it) = block(width: 100%, inset: 11pt, fill: blue, below: 10mm, sticky: true, {
  text(size: 15pt, fill: white, [#text(weight: "regular", format-number(it)) #h(0.6em) #it.body])
})
#show heading.where(level: 1): it => {
  if not is-book { section-heading(it) } else if is-part(it) { part-heading(it) } else { chapter-heading(it) }
}
#show outline.entry.where(level: 1): set block(above: 0.9em)
#show outline.entry.where(level: 1): set text(weight: "bold")
#show outline.entry.where(level: 1): set outline.entry(fill: none)
#let has-sections(chapter) = {
  let next = query(heading.where(outlined: true).after(chapter.location(), inclusive: false))
  next != () and next.first().level > 1
}
// Typst's own entry has a word joiner before the page, which then hinders a search for "Figure".
#show outline.entry: it => {
  let label-text = [#it.body() #box(width: 1fr, it.fill) #it.page()]
  let chapter = query(heading.where(level: 1).before(it.element.location())).last()
  let indent = if chapter.at("label", default: none) in in-parts { 1.6em } else { 0em }
  let prefix = if it.prefix() != none { h(indent) + it.prefix() }
  let entry = link(it.element.location(), it.indented(prefix, label-text))
  if is-part(it.element) {
    block(above: 1.7em, breakable: false, sticky: true, text(size: 11.5pt, fill: blue, entry))
  } else {
    block(breakable: false, sticky: it.level == 1 and has-sections(it.element), entry)
  }
}

// A page that opens a chapter has no running head.
#let running-head = context {
  let started = query(heading.where(level: 1)).filter(it => it.location().page() <= here().page())
  if started != () and started.last().location().page() < here().page() {
    let chapter = started.last()
    set text(size: 9pt, fill: grey)
    block(width: 100%, inset: (bottom: 0.5em), stroke: (bottom: 0.4pt + luma(170)), {
      emph(chapter.body)
      h(1fr)
      if chapter.numbering != none { format-number(chapter) }
    })
  }
}
#set page(paper: "a4", margin: (x: (210mm - text-width) / 2, top: 25mm, bottom: 24mm))

// A link target. It goes inside its block, which may move to another page.
#let anchor(attributes) = if "id" in attributes [#metadata(none)#label(attributes.id)]

// An equation that is too wide goes on several lines, and shrinks only if that is not enough.
#let numbered-equation(tree, number, mark) = context {
  let max-width = text-width - 26mm
  let typeset(broken) = math.equation(block: true, render-formula(tree, broken: broken))
  let body = typeset(false)
  if measure(body).width > max-width { body = typeset(true) }
  let width = measure(body).width
  if width > max-width { body = scale(max-width / width * 100%, reflow: true, box(width: width, body)) }
  block(above: 1.1em, below: 1.1em, breakable: false, grid(
    columns: (13mm, 1fr, 13mm),
    align: (left, center + horizon, right + horizon),
    [#mark], body, number,
  ))
}

#let caption(body) = {
  set text(size: if is-compact { 8.5pt } else { 9.5pt })
  set par(leading: 0.5em)
  body
}

// Keep a figure or table in the flow if it fits the page, and otherwise float it to the top of
// the next. Typst's first pass floats it to the bottom, to find out whether it fits.
#let place-float(it, body) = if not it.at("floats", default: false) { body } else {
  let marker = label(it.id + " called")
  [#metadata(none)#marker]
  context {
    let pages = (marker, label(it.id)).map(query).flatten().map(item => item.location().page())
    // The marker moves with the content after it, so it may even be a page later.
    if pages.len() == 2 and pages.first() >= pages.last() { body } else {
      place(if pages == () { bottom } else { top }, float: true, clearance: 1.9em, body)
    }
  }
}

#let render-image(it, title) = context {
  let max-height = 190mm
  let body = image(it.file, width: text-width, alt: it.alt)
  if measure(body).height > max-height { body = image(it.file, height: max-height, alt: it.alt) }
  place-float(it, block(above: 1.4em, below: 1.4em, width: 100%, breakable: false, {
    block(below: 0.5em, width: 100%, anchor(it) + align(center, body))
    align(left, caption(title))
  }))
}

// A table is kept whole if it fits a page. A long one that cannot float would leave a large gap.
#let place-table(it, title, cells) = context {
  let typeset = render-table.with(it, title, cells, stretched: not is-book or "data-shares" in it)
  let max-height = if it.at("floats", default: false) { 240mm } else { 110mm }
  if measure(typeset(), width: text-width).height <= max-height { place-float(it, typeset()) } else {
    if "id" in it { place.flush() }
    typeset(unbroken: false)
  }
}

// A line of the list of figures or of tables.
#let list-entry(id, number, label-text) = context {
  set text(size: 10pt)
  set par(justify: false, leading: 0.5em)
  let matches = query(label(id))
  if matches != () {
    let place = matches.first().location()
    let line = [#label-text #box(width: 1fr, repeat(gap: 0.15em)[.])]
    block(spacing: 0.6em, breakable: false, link(place, grid(
      columns: (11mm, 1fr, 8mm),
      align: (left, left, right + bottom),
      number, line, str(counter(page).at(place).first()),
    )))
  }
}

#let small(body) = text(size: 9.5pt, fill: grey, body)
#let key-figures(cards) = grid(
  columns: cards.map(_ => 1fr), column-gutter: 6pt, inset: 9pt, fill: shade, ..cards,
)

#let render-link(address, body) = {
  if address.starts-with("#") and address.slice(1) in anchors {
    link(label(address.slice(1)), text(fill: blue, body))
  } else if address.starts-with(regex("https?://.")) {
    link(address, text(fill: blue, body))
  } else {
    body
  }
}

#let apply-role(role, body) = {
  if role in ("parameters", "credit") {
    set text(size: 8pt, fill: grey, hyphenate: false)
    set par(justify: false, leading: 0.45em)
    block(sticky: true, body)
  } else if role == "verdict" {
    let mark = text(size: 8.5pt, fill: blue, hyphenate: false, body)
    h(0.4em) + box(fill: shade, inset: (x: 3pt), outset: (y: 2.5pt), radius: 2pt, mark)
  } else if role == "headline" {
    block(inset: (left: 9pt, y: 2pt), stroke: (left: 1.5pt + blue), above: 1.2em, below: 1.2em, body)
  } else if role == "answer" {
    let shaded = block.with(width: text-width, inset: 10pt, fill: shade, above: 1.4em)
    context shaded(breakable: measure(shaded(body)).height > 60mm, body)
  } else if role == "lead" {
    block(sticky: true, body)
  } else if role == "break" {
    pagebreak(weak: true)
  } else {
    body
  }
}

#let wrappers = (
  p: body => parbreak() + body + parbreak(),
  strong: strong, b: strong, em: emph, var: body => box(emph(body)), time: box,
  sub: body => sub(typographic: false, size: 0.7em, { show regex("\\d"): set text(style: "normal"); body }),
  br: _ => linebreak(),
  hr: _ => line(length: 100%, stroke: 0.4pt),
  h2: heading.with(level: 1),
  h3: heading.with(level: 2),
  h4: heading.with(level: 3, outlined: false),
  blockquote: quote.with(block: true),
  dt: body => small(body) + linebreak(),
  dd: body => text(size: 14pt, strong(body)),
)

#let render(it) = {
  if type(it) == str { return render-text(it) }
  let (tag, attributes, children) = it
  let role = attributes.at("class", default: "")
  if tag == "math" { return math.equation(render-formula(it)) }
  if tag == "code" { return raw(children.first()) }
  if tag == "pre" {
    show regex("[^ ]{60,}"): word => word.text.clusters().map(box).join()
    return raw(children.first(), block: true)
  }
  if role == "equation" and children.first().children.first().tag == "math" {
    let tree = children.first().children.first()
    return numbered-equation(tree, render(children.last()), anchor(attributes))
  }
  if tag in ("ul", "ol") {
    let items = children.filter(child => type(child) != str).map(render)
    let start = int(attributes.at("start", default: "1"))
    return if tag == "ul" { list(..items) } else { enum(start: start, ..items) }
  }
  let parts = children.map(render)
  if tag == "dl" { return key-figures(parts) }
  if role == "entry" { return list-entry(attributes.href.slice(1), ..parts) }
  if tag == "grid" {
    let title = if attributes.caption != none { anchor(attributes) + caption(render(attributes.caption)) }
    return place-table(attributes, title, parts)
  }
  let body = [#parts.join()]
  if tag in wrappers {
    body = wrappers.at(tag)(body)
  } else if tag == "figure" {
    return render-image(attributes, body)
  } else if tag == "a" {
    body = render-link(attributes.href, body)
  }
  body = if role == "reference" {
    block(breakable: false, {
      set par(justify: false)
      grid(columns: (9mm, 1fr), ..parts)
    })
  } else {
    apply-role(role, body)
  }
  if "id" in attributes [#body#label(attributes.id)] else { body }
}

#let chapter(it, new-page: true) = {
  if new-page { pagebreak(weak: true) }
  let number = if it.kind == "Part" { "Part " + it.number } else { it.number }
  let numbering = if number != "" { (..numbers) => number }
  [#heading(numbering: numbering, supplement: [#it.kind], render(it.title))#label(it.anchor)]
  if it.kind != "Part" {
    for (index, block) in it.blocks.enumerate() {
      if index == it.ending { place.flush() }
      render(block)
    }
  }
  place.flush()
}

#let title-page = page(align(center, {
  set par(justify: false)
  set text(hyphenate: false)
  v(2fr)
  line(length: 100%, stroke: 0.8pt + blue)
  block(above: 10mm, below: 9mm, width: 80%, text(size: 26pt, strong(render-text(data.title))))
  block(below: 10mm, width: 70%, text(size: 14pt, render-text(data.subtitle)))
  line(length: 100%, stroke: 0.8pt + blue)
  v(1fr)
  for (index, label-text) in data.byline.enumerate() {
    par(text(size: if index == 0 { 15pt } else { 12pt }, render-text(label-text)))
  }
  v(2fr)
  for note in data.notes { par(text(size: 10pt, fill: grey, note)) }
}))

#let contents = {
  pagebreak(weak: true)
  heading(outlined: false, bookmarked: true)[Contents]
  set text(size: 10pt)
  set par(leading: 0.5em)
  outline(title: none, depth: 2, indent: 1.6em)
}

#if is-book {
  title-page
  set page(numbering: "i", header: running-head)
  data.blocks.map(render).join()
  // The lists that follow the contents run on, since most are shorter than a page.
  let front = data.front.enumerate().map(((index, it)) => chapter(it, new-page: index == 0))
  front.insert(calc.min(1, front.len()), contents)
  front.join()
  set page(numbering: "1")
  counter(page).update(1)
  for (index, it) in data.chapters.enumerate() {
    chapter(it, new-page: not (it.in-part and index > 0 and data.chapters.at(index - 1).kind == "Part"))
  }
} else {
  set page(margin: if is-compact { (top: 15mm, bottom: 19mm) } else { (top: 20mm) }, footer: context small(grid(
    columns: (1fr, auto),
    column-gutter: 2em,
    render-text(data.title), [Page #counter(page).display("1 of 1", both: true)],
  )))
  block(below: 0.9em, text(size: 21pt, strong(render-text(data.title))))
  par(text(fill: grey, render-text(data.subtitle)))
  data.blocks.map(render).join()
  for note in data.notes { par(small(note)) }
}
