package host

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/coredns/caddy"
	clog "github.com/coredns/coredns/plugin/pkg/log"
	"golang.org/x/net/netutil"
)

const (
	maxHTTPConnections = 256
	maxHTTPHeader      = 16 << 10
	httpTimeout        = 10 * time.Second
)

// A site is one listener. During a reload both instances use it, and the newer one answers.
type site struct {
	purpose  string
	server   *http.Server
	handlers []*http.Handler
}

var sites = struct {
	sync.Mutex
	byAddress map[string]*site
}{byAddress: map[string]*site{}}

// ServeHTTP serves handler at address for as long as c's instance runs.
func ServeHTTP(c *caddy.Controller, purpose, address string, handler http.Handler) {
	Run(c, func() (func(), error) {
		sites.Lock()
		defer sites.Unlock()
		s := sites.byAddress[address]
		if s == nil {
			var err error
			if s, err = listen(purpose, address); err != nil {
				return nil, fmt.Errorf("%s %s: %w", purpose, address, err)
			}
			sites.byAddress[address] = s
		}
		if s.purpose != purpose {
			return nil, fmt.Errorf("%s %s: the address is in use for %s", purpose, address, s.purpose)
		}
		s.handlers = append(s.handlers, &handler)
		return func() {
			sites.Lock()
			defer sites.Unlock()
			if s.handlers = slices.DeleteFunc(s.handlers, func(h *http.Handler) bool { return h == &handler }); len(s.handlers) == 0 {
				delete(sites.byAddress, address)
				_ = s.server.Close()
			}
		}, nil
	})
}

func listen(purpose, address string) (*site, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, err
	}
	s := &site{purpose: purpose}
	s.server = &http.Server{
		Handler: s, MaxHeaderBytes: maxHTTPHeader,
		ReadHeaderTimeout: httpTimeout / 2, ReadTimeout: httpTimeout, WriteTimeout: httpTimeout, IdleTimeout: 3 * httpTimeout,
	}
	go func() {
		if err := s.server.Serve(netutil.LimitListener(listener, maxHTTPConnections)); !errors.Is(err, http.ErrServerClosed) {
			clog.Errorf("%s %s: %v", purpose, address, err)
		}
	}()
	return s, nil
}

func (s *site) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	handler := http.NotFoundHandler()
	sites.Lock()
	if n := len(s.handlers); n > 0 {
		handler = *s.handlers[n-1]
	}
	sites.Unlock()
	handler.ServeHTTP(w, r)
}
