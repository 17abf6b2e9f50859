// Package trial writes the configuration that `basalt serve` uses when there is none, and runs a trial grid.
package trial

import (
	"crypto/rand"
	_ "embed"
	"errors"
	"fmt"
	"math/big"
	"net"
	"os"
	"path/filepath"

	"github.com/basaltstore/basalt/appliance/auth/identity"
)

// The ports that are tried, in order. Other programs like 9000 too.
const (
	firstPort = 9000
	lastPort  = 9099
)

//go:embed basalt.toml.in
var template string

// Write creates a configuration with fresh keys, that only its owner can read.
func Write(path string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	id, err := tenantID()
	if err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	s3Port, key := freePort(firstPort), identity.NewKey()
	_, err = fmt.Fprintf(file, template, s3Port, freePort(s3Port+1), rand.Text(), id, key.Access, key.Secret)
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}

// freePort falls back on the first port, so that the daemon's own attempt says what is wrong.
func freePort(first int) int {
	for port := first; port <= lastPort; port++ {
		if isFree(port) {
			return port
		}
	}
	return first
}

func isFree(port int) bool {
	listener, err := net.Listen("tcp", fmt.Sprintf("127.0.0.1:%d", port))
	return err == nil && listener.Close() == nil
}

// tenantID returns a random number of up to 20 digits.
func tenantID() (*big.Int, error) {
	return rand.Int(rand.Reader, new(big.Int).Exp(big.NewInt(10), big.NewInt(20), nil))
}
