// Table rendering. `table_layout.py` computes the font size and the column widths.
#let table-page-count = counter("pages-of-table")

// The "continued" label is in the top margin, above the repeated header, so it displaces no row.
#let continued(label-text) = {
  table-page-count.step()
  context if table-page-count.get().first() > 1 {
    place(top + left, dy: -1.3em, box(width: 60mm, align(left, emph(label-text))))
  }
}

// A table is centred at its own width, unless it is `stretched` from margin to margin.
// One that is not `unbroken` may span pages, under its repeated header.
#let render-table(it, title, cells, stretched: false, unbroken: true) = {
  let count = it.widths.len()
  let header-cell-count = it.header_rows * count
  block(above: 1.4em, below: 1.4em, width: 100%, breakable: not unbroken, {
    if not unbroken { table-page-count.update(0) }
    if title != none { block(sticky: true, below: 0.65em, title) }
    set text(size: it.size * 1pt, hyphenate: false, number-width: "tabular")
    set par(justify: false, leading: 0.45em)
    set table.cell(breakable: it.breakable_rows)
    let head(body) = {
      show regex("\\([^()]{1,12}\\)"): box
      strong(body)
    }
    // The first row has no height. It holds the "continued" label.
    let note = table.cell(colspan: count, inset: 0pt, if not unbroken { continued(it.continued) })
    let rule(y) = if y == 1 { 0.8pt } else if y > it.header_rows + 1 and it.is_prose { 0.3pt + luma(190) }
    align(center, table(
      columns: it.widths.map(width => width * if stretched { 1fr } else { 1em }),
      align: (x, y) => (if it.numeric.at(x) { right } else { left }) + if y <= it.header_rows { bottom } else { top },
      inset: (x: 0.45em, y: if it.is_prose { 0.5em } else { 0.36em }),
      stroke: (_, y) => (top: rule(y)),
      table.header(note, ..cells.slice(0, header-cell-count).map(head), table.hline(stroke: 0.5pt)),
      ..cells.slice(header-cell-count),
      table.hline(stroke: 0.8pt),
    ))
  })
}
