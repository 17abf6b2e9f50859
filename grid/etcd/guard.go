package etcd

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"golang.org/x/net/netutil"

	"github.com/basaltstore/basalt/grid/link"
)

const (
	socketFolder = "sockets"
	// The bounds of each port. A caller that hasn't been admitted holds its place for handshakePatience at most.
	maxGuardedConns   = 4096
	handshakePatience = 5 * time.Second
)

// guard serves a member's two ports. etcd would admit any certificate of the authority, whose key every former
// node has. So etcd listens only on sockets in the state directory, and the guard passes on the connections
// of the grid's present nodes, for as long as they are that.
type guard struct {
	keys     *keys
	silence  time.Duration
	refusals *link.RefusalLog
	lobby    link.Lobby
	folder   *os.File // of the sockets, whose full paths could be too long for their addresses
	name     string   // is unique, since a member that has failed may remove its sockets late

	life    context.Context
	end     context.CancelFunc
	running sync.WaitGroup
}

func openGuard(c Config, k *keys) (*guard, error) {
	path := c.path(socketFolder)
	if err := errors.Join(os.RemoveAll(path), os.MkdirAll(path, 0o700)); err != nil {
		return nil, err
	}
	folder, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	g := &guard{keys: k, silence: max(2*time.Second, 4*c.Election), refusals: link.NewRefusalLog(c.Log), folder: folder, name: rand.Text()}
	g.life, g.end = context.WithCancel(context.Background())
	for _, port := range []int{clientPort, peerPort} {
		listener, err := net.Listen("tcp", portAfter(c.Address, port))
		if err != nil {
			g.close()
			return nil, errors.Join(err, folder.Close())
		}
		g.running.Go(func() {
			<-g.life.Done()
			listener.Close()
		})
		g.running.Go(func() { g.accept(netutil.LimitListener(silenceLimited{listener, g.silence}, maxGuardedConns), port) })
	}
	return g, nil
}

// socket returns where etcd listens for one of the ports.
func (g *guard) socket(port int) string {
	return fmt.Sprintf("/proc/self/fd/%d/%s.%d", g.folder.Fd(), g.name, port)
}

// close frees the ports and ends all connections. The folder is the caller's to close, once etcd has stopped.
func (g *guard) close() {
	g.end()
	g.running.Wait()
}

// silenceLimited makes its connections fail when the other machine is cut off.
type silenceLimited struct {
	net.Listener
	limit time.Duration
}

func (l silenceLimited) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if tcp, ok := conn.(*net.TCPConn); ok {
		if raw, err := tcp.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { limitSilence(int(fd), l.limit) }) // it fails only if the connection has ended
		}
	}
	return conn, err
}

func (g *guard) accept(listener net.Listener, port int) {
	defer context.AfterFunc(g.life, func() { listener.Close() })()
	config := &tls.Config{
		MinVersion: tls.VersionTLS13, ClientAuth: tls.RequireAnyClientCert, SessionTicketsDisabled: true, VerifyConnection: g.keys.verify,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return g.keys.credential.Current() },
	}
	if port == clientPort {
		config.NextProtos = []string{"h2"}
	}
	for g.life.Err() == nil {
		raw, err := listener.Accept()
		if err != nil {
			time.Sleep(retryPause) // It may lack file descriptors, which passes.
			continue
		}
		g.running.Go(func() { g.pass(raw, config, port) })
	}
}

// pass carries one connection's bytes to etcd and back.
func (g *guard) pass(raw net.Conn, config *tls.Config, port int) {
	ctx, end := context.WithCancel(g.life)
	defer end()
	context.AfterFunc(ctx, func() { raw.Close() })
	rationed, leave, err := g.lobby.Enter(raw)
	if err != nil {
		g.refusals.Note("refused a connection to etcd", raw.RemoteAddr().String(), err)
		return
	}
	outer := tls.Server(rationed, config)
	handshake, cancel := context.WithTimeout(ctx, handshakePatience)
	defer cancel()
	err = outer.HandshakeContext(handshake)
	if leave(); err != nil {
		if errors.Is(err, errRefused) {
			g.refusals.Note("refused a connection to etcd", raw.RemoteAddr().String(), err)
		}
		return
	}
	inner, err := new(net.Dialer).DialContext(handshake, "unix", g.socket(port))
	if err != nil {
		return // etcd is starting or stopping, and the caller tries again.
	}
	defer inner.Close()
	for _, way := range [][2]net.Conn{{inner, outer}, {outer, inner}} {
		g.running.Go(func() {
			defer end()
			_, _ = io.Copy(way[0], way[1]) // Whichever side fails, both are closed.
		})
	}
	g.keys.whileMember(ctx, outer.ConnectionState())
}
