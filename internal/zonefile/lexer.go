package zonefile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// maxEntrySize fits the largest record, even with every octet written as \DDD.
const maxEntrySize = 1 << 20

// An entry is one record or directive (RFC 1035 §5.1). Fields keep their quotes and escapes.
type entry struct {
	line     int
	indented bool
	fields   []string
}

type lexer struct {
	lines  *bufio.Scanner
	line   int
	fields []string
	text   []byte // the entry's fields, end to end
	ends   []int  // where each field ends in text
	quoted bool
	depth  int
}

func newLexer(r io.Reader) *lexer {
	lines := bufio.NewScanner(decode(r))
	lines.Buffer(nil, maxEntrySize)
	lines.Split(scanLines)
	return &lexer{lines: lines}
}

// decode drops a byte-order mark and converts UTF-16. A file starts with ASCII, so a zero among the
// first two octets shows UTF-16 that has no mark.
func decode(r io.Reader) io.Reader {
	in := bufio.NewReader(r)
	head, _ := in.Peek(3)
	switch {
	case bytes.HasPrefix(head, []byte("\xef\xbb\xbf")):
		_, _ = in.Discard(3)
	case len(head) < 2:
	case head[0] == 0xff && head[1] == 0xfe, head[0] != 0 && head[1] == 0:
		return transform.NewReader(in, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder())
	case head[0] == 0xfe && head[1] == 0xff, head[0] == 0 && head[1] != 0:
		return transform.NewReader(in, unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder())
	}
	return in
}

// scanLines ends a line at LF, CRLF or a lone CR.
func scanLines(data []byte, atEOF bool) (int, []byte, error) {
	for i, c := range data {
		switch {
		case c == '\n':
			return i + 1, data[:i], nil
		case c != '\r':
		case i+1 < len(data) && data[i+1] == '\n':
			return i + 2, data[:i], nil
		case i+1 < len(data) || atEOF:
			return i + 1, data[:i], nil
		}
	}
	if atEOF && len(data) > 0 {
		return len(data), data, nil
	}
	return 0, nil, nil
}

// next returns io.EOF after the last entry. The fields are valid until the next call.
func (l *lexer) next() (entry, error) {
	var e entry
	l.text, l.ends = l.text[:0], l.ends[:0]
	for l.lines.Scan() {
		l.line++
		// Files that were joined with cat have a byte-order mark in the middle.
		line := bytes.TrimPrefix(l.lines.Bytes(), []byte("\xef\xbb\xbf"))
		if l.depth == 0 {
			e = entry{line: l.line, indented: len(line) > 0 && (line[0] == ' ' || line[0] == '\t')}
		}
		if err := l.scan(line); err != nil {
			return entry{line: l.line}, err
		}
		if len(l.text) > maxEntrySize {
			return e, fmt.Errorf("the record is longer than %d bytes: is a ) missing?", maxEntrySize)
		}
		if l.depth == 0 && len(l.ends) > 0 {
			e.fields = l.split()
			return e, nil
		}
	}
	switch err := l.lines.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return entry{line: l.line + 1}, fmt.Errorf("the line is longer than %d bytes", maxEntrySize)
	case err != nil:
		return entry{line: l.line + 1}, err
	case l.quoted:
		return e, errors.New("a quote is never closed")
	case l.depth > 0:
		return e, errors.New("a ( is never closed")
	}
	return e, io.EOF
}

func (l *lexer) scan(line []byte) error {
	for i := 0; i < len(line); i++ {
		switch c := line[i]; {
		case c == '\\':
			if i++; i == len(line) {
				return errors.New("the line ends in a backslash: use ( ) to continue a record")
			}
			l.text = append(l.text, c, line[i])
		case c == '"':
			l.quoted = !l.quoted
			l.text = append(l.text, c)
		case l.quoted:
			l.text = append(l.text, c)
		case c == ';':
			i = len(line)
		case c == ' ', c == '\t', c == '\f', c == 0x1a: // 0x1a ends a file saved under DOS
			l.endField()
		case c == '(':
			l.endField()
			l.depth++
		case c == ')':
			l.endField()
			if l.depth--; l.depth < 0 {
				return errors.New("a ) has no matching (")
			}
		case c < ' ':
			return fmt.Errorf("control character %#02x: is this a text file?", c)
		case c >= utf8.RuneSelf:
			// In a name it could mean an IDN or raw octets; a pasted quote or space would pass unseen.
			r, _ := utf8.DecodeRune(line[i:])
			return fmt.Errorf(`non-ASCII character %+q outside quotes: write names in their xn-- form or with \DDD, and use plain quotes and spaces`, r)
		default:
			l.text = append(l.text, c)
		}
	}
	switch {
	case l.quoted && l.depth == 0:
		return errors.New("a quote is never closed")
	case l.quoted: // ideleg-dnssec §5.2 breaks a line inside quotes
		l.text = append(l.text, ' ')
	default:
		l.endField()
	}
	return nil
}

func (l *lexer) endField() {
	if n := len(l.ends); len(l.text) > 0 && (n == 0 || l.ends[n-1] < len(l.text)) {
		l.ends = append(l.ends, len(l.text))
	}
}

func (l *lexer) split() []string {
	text, start := string(l.text), 0
	l.fields = l.fields[:0]
	for _, end := range l.ends {
		l.fields, start = append(l.fields, text[start:end]), end
	}
	return l.fields
}
