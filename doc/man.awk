# Makes the manual page from fawnd.1.in, with doc/options.md in place of its line @options@.
# usage: awk -v version=V -v docdir=DIR -v options=options.md -f man.awk fawnd.1.in
#
# It knows the Markdown of that file: headings, paragraphs, lists, code, links and tables. A row of
# a table becomes a tagged paragraph, with any third cell named by its column.

function replace(text, old, new,    result, at) {
    result = ""
    while ((at = index(text, old)) > 0) {
        result = result substr(text, 1, at - 1) new
        text = substr(text, at + length(old))
    }
    return result text
}

function literal(text) {
    text = replace(replace(text, "\\", "\\e"), "-", "\\-")
    return replace(text, "'", "\\(aq")
}

function prose(text,    parts, count, i, result) {
    while (match(text, /\[[^]]*\]\([^)]*\)/)) {
        i = index(substr(text, RSTART), "](")
        text = substr(text, 1, RSTART - 1) substr(text, RSTART + 1, i - 2) \
            substr(text, RSTART + RLENGTH)
    }
    count = split(text, parts, "`")
    result = "\\&"
    for (i = 1; i <= count; i++) {
        if (i % 2 == 0)
            result = result "\\fB" literal(parts[i]) "\\fP"
        else
            result = result replace(replace(parts[i], "\\", "\\e"), "**", "")
    }
    return result
}

function table_row(line,    cells, count, i) {
    count = split(replace(line, "\\|", "\001"), cells, / *\| */)
    for (i = 2; i < count; i++)
        cells[i] = replace(cells[i], "\001", "|")
    if (block != "table") {
        for (i = 2; i < count; i++)
            columns[i] = cells[i]
        if (columns[3] != "Meaning")
            print ".PP\n" prose(columns[2] ", and under each, " tolower(substr(columns[3], 1, 1)) \
                substr(columns[3], 2) ":")
    } else if (cells[2] !~ /^-+$/) {
        print ".TP\n" prose(cells[2]) "\n" prose(cells[3])
        for (i = 4; i < count; i++) {
            if (cells[i] != "")
                print ".br\n" prose(columns[i] ": " cells[i])
        }
    }
    block = "table"
}

function paragraph_line(line) {
    if (sub(/^- /, "", line))
        print ".IP \\(bu 2"
    else if (block == "")
        print ".PP"
    sub(/^ +/, "", line)
    print prose(line)
    block = "paragraph"
}

function convert(line) {
    if (line ~ /^```/) {
        print block == "code" ? ".EE\n.RE\n.nh" : ".PP\n.RS 2\n.EX"
        block = block == "code" ? "" : "code"
    } else if (block == "code") {
        print "\\&" literal(line)
    } else if (line == "" || line ~ /^# /) {
        block = ""
    } else if (sub(/^#+ /, "", line)) {
        print ".SS " prose(line)
    } else if (line ~ /^\|/) {
        table_row(line)
    } else {
        paragraph_line(line)
    }
}

$0 == "@options@" {
    while ((status = getline line <options) > 0)
        convert(line)
    if (status < 0) {
        print "man.awk: cannot read " options >"/dev/stderr"
        exit 1
    }
    next
}

{ print replace(replace($0, "@version@", version), "@docdir@", literal(docdir)) }
