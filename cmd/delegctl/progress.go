package main

import (
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"golang.org/x/term"
)

// redrawAfter also keeps short work from showing any progress.
const redrawAfter = 250 * time.Millisecond

// A meter shows progress on one line of a terminal, and nothing elsewhere.
type meter struct {
	mu       sync.Mutex
	terminal io.Writer // nil if there is none
	drawn    time.Time
	isShown  bool
}

func newMeter(w io.Writer) *meter {
	m := &meter{drawn: time.Now()}
	if f, ok := w.(*os.File); ok && term.IsTerminal(int(f.Fd())) {
		m.terminal = w
	}
	return m
}

func (m *meter) show(stage string, done, total int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.terminal == nil || time.Since(m.drawn) < redrawAfter {
		return
	}
	if m.drawn, m.isShown = time.Now(), true; total == 0 {
		fmt.Fprintf(m.terminal, "\r\x1b[K%s: %d records", stage, done)
	} else {
		fmt.Fprintf(m.terminal, "\r\x1b[K%s: %d %%", stage, 100*done/total)
	}
}

func (m *meter) clear() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.isShown {
		m.isShown = false
		fmt.Fprint(m.terminal, "\r\x1b[K")
	}
}

// above returns a writer that clears the progress line before it writes to w.
func (m *meter) above(w io.Writer) io.Writer { return clearingWriter{m, w} }

type clearingWriter struct {
	meter *meter
	to    io.Writer
}

func (w clearingWriter) Write(p []byte) (int, error) {
	w.meter.clear()
	return w.to.Write(p)
}
