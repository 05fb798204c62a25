package transport

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strconv"

	"github.com/miekg/dns"
	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
)

const (
	dohMediaType   = "application/dns-message"
	maxHTTPHeaders = 16 << 10
	// Error codes of RFC 9250 §4.3.
	doqNoError          = 0
	doqRequestCancelled = 3
)

func (c *Client) dial(ctx context.Context, to Endpoint) (session, error) {
	config := &tls.Config{
		ServerName: to.Name, RootCAs: c.roots, MinVersion: tls.VersionTLS12,
		NextProtos: []string{string(to.Protocol)}, ClientSessionCache: c.tickets[to.Protocol],
	}
	switch to.Protocol {
	case DoQ, DoH3:
		return dialQUIC(ctx, to, config)
	case DoH2:
		return dialHTTP2(ctx, to, config)
	}
	dial := new(net.Dialer).DialContext
	if to.Protocol == DoT {
		dial = (&tls.Dialer{Config: config}).DialContext
	}
	conn, err := dial(ctx, "tcp", to.Addr.String())
	if err != nil {
		return nil, err
	}
	return newStream(conn), nil
}

func dialQUIC(ctx context.Context, to Endpoint, config *tls.Config) (session, error) {
	conn, err := quic.DialAddr(ctx, to.Addr.String(), config, &quic.Config{MaxIncomingStreams: -1})
	if err != nil {
		return nil, err
	}
	if to.Protocol == DoQ {
		return doq{conn}, nil
	}
	client := (&http3.Transport{DisableCompression: true, MaxResponseHeaderBytes: maxHTTPHeaders}).NewClientConn(conn)
	return newDoH(to, client, func() { _ = conn.CloseWithError(quic.ApplicationErrorCode(http3.ErrCodeNoError), "") }), nil
}

// dialHTTP2 connects to the endpoint's address, never to a proxy or to what its name resolves to.
func dialHTTP2(ctx context.Context, to Endpoint, config *tls.Config) (session, error) {
	transport := &http.Transport{TLSClientConfig: config, DisableCompression: true, MaxResponseHeaderBytes: maxHTTPHeaders, Protocols: new(http.Protocols)}
	transport.Protocols.SetHTTP2(true)
	conn, err := transport.NewClientConn(ctx, "https", to.Addr.String())
	if err != nil {
		return nil, err
	}
	return newDoH(to, conn, func() { _ = conn.Close() }), nil
}

// doq uses one stream for each query (RFC 9250 §4.2).
type doq struct{ conn *quic.Conn }

func (d doq) roundTrip(ctx context.Context, query []byte) ([]byte, error) {
	stream, err := d.conn.OpenStreamSync(ctx)
	if err != nil {
		return nil, err
	}
	defer stream.CancelRead(doqNoError)
	defer context.AfterFunc(ctx, func() {
		stream.CancelWrite(doqRequestCancelled)
		stream.CancelRead(doqRequestCancelled)
	})()
	if _, err := stream.Write(frame(query)); err != nil {
		return nil, err
	}
	if err := stream.Close(); err != nil {
		return nil, err
	}
	return readFrame(stream)
}

func (d doq) close() { _ = d.conn.CloseWithError(doqNoError, "") }

// doh posts each query (RFC 8484 §4.1). It follows no redirect.
type doh struct {
	client http.RoundTripper
	url    string
	hangUp func()
}

func newDoH(to Endpoint, client http.RoundTripper, hangUp func()) doh {
	return doh{client, "https://" + net.JoinHostPort(to.Name, strconv.Itoa(int(to.Addr.Port()))) + to.Path, hangUp}
}

func (d doh) roundTrip(ctx context.Context, query []byte) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, d.url, bytes.NewReader(query))
	if err != nil {
		return nil, err
	}
	request.Header = http.Header{"Content-Type": {dohMediaType}, "Accept": {dohMediaType}, "User-Agent": {""}}
	response, err := d.client.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode/100 != 2 {
		return nil, fmt.Errorf("%w with HTTP status %d", errRejected, response.StatusCode)
	}
	return io.ReadAll(io.LimitReader(response.Body, dns.MaxMsgSize))
}

func (d doh) close() { d.hangUp() }

// LoadRoots reads certificate authorities from a PEM file.
func LoadRoots(path string) (*x509.CertPool, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(bytes.TrimPrefix(text, []byte("\xef\xbb\xbf"))) {
		return nil, fmt.Errorf("%s holds no PEM certificate", path)
	}
	return roots, nil
}
