package admission

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/basaltstore/basalt/appliance/base/pause"
	"github.com/basaltstore/basalt/appliance/namespace/record"
	"github.com/basaltstore/basalt/grid/join"
	"github.com/basaltstore/basalt/grid/link"
	"github.com/basaltstore/basalt/grid/trust"
)

const (
	// connectPatience is short, because TCP waits ever longer between its tries, and would find a node late that has come back.
	connectPatience = time.Second
	// round is how long a machine looks for the head before it says why it has found none.
	round      = 10 * time.Second
	keptTokens = 16
	// nextKeyFile holds the key to be admitted with. It is stored before its first use, so that
	// the head recognizes the machine if it has to ask again.
	nextKeyFile = "client.key"
)

// ErrNotAdmitted means that a machine has no token, and is no client yet.
var ErrNotAdmitted = errors.New("this machine has not been admitted")

// Config describes a machine that mounts.
type Config struct {
	// StateDir holds its identity. Several mounts may share it.
	StateDir string
	// Token is a word from Head.NewToken. It may be empty, or spent, once the machine has been admitted.
	Token string
	// Name is the one to be admitted under. Empty means the host's, with a number if that is taken.
	Name string
	// Waiting is told, now and then, why the machine is not admitted yet.
	Waiting func(error)
	Link    link.Options
	Log     *slog.Logger
}

// Client is a machine that has been admitted. It is safe for concurrent use.
type Client struct {
	config Config
	id     identity
	dialer *link.Dialer

	mu    sync.Mutex
	nodes []trust.Peer
	head  trust.Peer    // as it was last found
	moved chan struct{} // closed when it is next found
}

// Open loads the machine's identity. Given a token that the machine hasn't spent, it first has itself
// admitted, for which it waits until the head has decided or ctx ends.
func Open(ctx context.Context, config Config) (_ *Client, err error) {
	if config.Link.Dial == nil {
		config.Link.Dial = func(ctx context.Context, address string) (net.Conn, error) {
			return (&net.Dialer{Timeout: connectPatience}).DialContext(ctx, "tcp", address)
		}
	}
	c := &Client{config: config, moved: make(chan struct{})}
	if config.Token != "" {
		if err := c.useToken(ctx); err != nil {
			return nil, err
		}
	}
	if c.id, err = loadIdentity(config.StateDir); err != nil {
		return nil, err
	}
	if c.nodes, err = trust.Folder(config.StateDir).Peers(); err != nil {
		return nil, err
	}
	if c.id.Name == "" || len(c.nodes) == 0 {
		return nil, fmt.Errorf("%w, as far as %s tells: give it a token from `basalt grid token --mount TENANT`", ErrNotAdmitted, config.StateDir)
	}
	certificate, err := c.id.tls()
	c.dialer = link.NewClientDialer(trust.Fingerprint(c.id.Authority), certificate, config.Link)
	return c, err
}

func (c *Client) useToken(ctx context.Context) error {
	token, err := join.ParseMountToken(c.config.Token)
	if err != nil {
		return err
	}
	dir := c.config.StateDir
	lock, err := lockFolder(ctx, dir)
	if err != nil {
		return err
	}
	defer lock.Close()
	id, err := loadIdentity(dir)
	if err != nil {
		return err
	}
	if id.Name != "" && !bytes.Equal(id.Authority, token.Authority[:]) {
		return fmt.Errorf("%s is that of a client of another grid than the token's: choose another state directory, or remove this one", dir)
	}
	var nodes []trust.Peer
	for i, address := range token.Addresses {
		if nodes = append(nodes, trust.Peer{Address: address}); i < len(token.Keys) {
			nodes[i].Key = token.Keys[i]
		}
	}
	digest := sha256.Sum256(token.Secret[:])
	spent := hex.EncodeToString(digest[:])
	if slices.Contains(id.Tokens, spent) {
		if known, _ := trust.Folder(dir).Peers(); len(known) > 0 {
			return nil
		}
		return trust.Folder(dir).SavePeers(nodes)
	}
	if id, err = c.apply(ctx, token, nodes, id); err != nil {
		return err
	}
	id.Tokens = append(id.Tokens[max(0, len(id.Tokens)-keptTokens+1):], spent)
	if err := id.save(dir); err != nil {
		return err
	}
	return os.Remove(filepath.Join(dir, nextKeyFile))
}

// lockFolder makes the folder, and waits for any other process that is being admitted in it.
func lockFolder(ctx context.Context, dir string) (*os.File, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	file, err := os.OpenFile(filepath.Join(dir, "client.lock"), os.O_CREATE|os.O_RDONLY, 0o600)
	if err != nil {
		return nil, err
	}
	for ; ctx.Err() == nil; pause.For(ctx, redial) {
		if err = unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); err == nil {
			return file, nil
		} else if !errors.Is(err, unix.EWOULDBLOCK) {
			break
		}
	}
	return nil, errors.Join(fmt.Errorf("lock %s: %w", file.Name(), cmp.Or(ctx.Err(), err)), file.Close())
}

// nextKey never returns the key of the identity that the machine holds, which may have been revoked because it was stolen.
func nextKey(dir string, held identity) (trust.Key, error) {
	path := filepath.Join(dir, nextKeyFile)
	if key, err := os.ReadFile(path); err == nil && !bytes.Equal(key, held.Key) {
		return key, nil
	}
	key, err := trust.NewKey()
	if err != nil {
		return nil, err
	}
	return key, trust.WriteFile(path, key)
}

// apply spends a token, stores the nodes, and returns the identity that takes the place of the one held.
func (c *Client) apply(ctx context.Context, token join.Token, nodes []trust.Peer, held identity) (identity, error) {
	key, err := nextKey(c.config.StateDir, held)
	if err != nil {
		return held, err
	}
	host, _ := os.Hostname() // nameOf has a name for a host without one
	r := request{Version: version, Secret: token.Secret[:], Name: cmp.Or(c.config.Name, nameOf(host)), Exact: c.config.Name != ""}
	if r.Certificate, err = key.Request(); err != nil {
		return held, err
	}
	var certificate tls.Certificate
	if held.Name != "" {
		certificate, _ = held.tls() // loadIdentity has checked it
	}
	found, err := c.insist(ctx, nodes, dialing(link.NewClientDialer(token.Authority, certificate, c.config.Link), applyService), r)
	if err != nil {
		return held, err
	}
	found.conn.Close()
	if g := found.grant; g.Certificate != nil {
		held = identity{Name: g.Name, Tenant: g.Tenant, Key: key, Certificate: g.Certificate, Authority: token.Authority[:], Tokens: held.Tokens}
		c.config.Log.Info("admitted", "client", g.Name, "tenant", g.Tenant)
	}
	return held, trust.Folder(c.config.StateDir).SavePeers(found.nodes)
}

func (c *Client) insist(ctx context.Context, nodes []trust.Peer, dial DialFunc, r request) (answer, error) {
	for {
		searching, cancel := context.WithTimeout(ctx, round)
		found, err := search(searching, nodes, dial, r)
		cancel()
		if err == nil || errors.Is(err, ErrRefused) || ctx.Err() != nil {
			return found, err
		}
		if c.config.Waiting(err); ctx.Err() != nil {
			return found, err
		}
	}
}

// dialing knows a node by its key, since a machine that has been removed can still sign certificates.
// A token has only the beginning of a key's fingerprint. A single machine names none, as nobody else has its authority.
func dialing(dialer *link.Dialer, service link.Service) DialFunc {
	return func(ctx context.Context, node trust.Peer) (net.Conn, error) {
		conn, err := dialer.Dial(ctx, node.Address, service)
		if err != nil {
			return nil, err
		}
		if !strings.HasPrefix(conn.Peer.Key, node.Key) {
			conn.Close()
			return nil, fmt.Errorf("%w: it lacks the key of the node that was at this address", link.ErrRefused)
		}
		return conn, nil
	}
}

// Name returns the client's name.
func (c *Client) Name() string { return c.id.Name }

// Tenant returns the tenant that it was admitted for.
func (c *Client) Tenant() record.TenantID { return c.id.Tenant }

// Dial is Find among the nodes that the client knows.
func (c *Client) Dial(ctx context.Context) (net.Conn, error) {
	c.mu.Lock()
	nodes := c.nodes
	c.mu.Unlock()
	found, err := search(ctx, nodes, dialing(c.dialer, MountService), request{Version: version})
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.head = found.node
	close(c.moved)
	c.moved = make(chan struct{})
	return found.conn, nil
}

// Run keeps the client's list of the nodes that of the head, until ctx ends. A client that stays
// connected while nodes join needs their addresses when that head fails.
func (c *Client) Run(ctx context.Context) {
	for ctx.Err() == nil {
		c.mu.Lock()
		head, known, moved := c.head, c.nodes, c.moved
		c.mu.Unlock()
		watching, cancel := context.WithTimeout(ctx, watchHold+patience)
		go func() {
			select {
			case <-moved:
				cancel()
			case <-watching.Done():
			}
		}()
		if head.Address == "" {
			<-watching.Done()
		} else if nodes, err := c.watch(watching, head, known); err != nil || len(nodes) == 0 {
			pause.For(watching, patience)
		} else if digestOf(nodes) != digestOf(known) {
			c.learn(nodes)
		}
		cancel()
	}
}

func (c *Client) watch(ctx context.Context, head trust.Peer, known []trust.Peer) ([]trust.Peer, error) {
	conn, err := dialing(c.dialer, MountService)(ctx, head)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	return askForNodes(conn, request{Version: version, Watch: digestOf(known)})
}

func (c *Client) learn(nodes []trust.Peer) {
	c.mu.Lock()
	c.nodes = nodes
	c.mu.Unlock()
	if err := trust.Folder(c.config.StateDir).SavePeers(nodes); err != nil {
		c.config.Log.Warn("the grid's nodes have changed, and the next start won't know that", "error", err)
	}
}
