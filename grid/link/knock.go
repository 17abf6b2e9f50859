package link

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"slices"
	"sync/atomic"
	"time"
)

// AwaitCall listens at an address for some time, and reports whether a caller asks for a service in the name
// of a grid. It is for a machine without an identity, so it answers nobody, and can't verify the caller.
func AwaitCall(ctx context.Context, address, grid string, service Service, patience time.Duration) (bool, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return false, err
	}
	listening, stop := context.WithTimeout(ctx, patience)
	defer stop()
	context.AfterFunc(listening, func() { listener.Close() })
	var called atomic.Bool
	config := &tls.Config{GetConfigForClient: func(h *tls.ClientHelloInfo) (*tls.Config, error) {
		if h.ServerName == grid+hostSuffix && slices.Contains(h.SupportedProtos, protocolPrefix+string(service)) {
			called.Store(true)
			stop()
		}
		return nil, errors.New("this machine has no identity")
	}}
	for range maxHandshakes {
		raw, err := listener.Accept()
		if err != nil {
			break
		}
		go func() {
			defer raw.Close()
			_ = tls.Server(&rationedConn{Conn: raw, left: maxHandshakeBytes}, config).HandshakeContext(listening) // it always fails
		}()
	}
	return called.Load(), ctx.Err()
}
