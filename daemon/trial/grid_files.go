package trial

import (
	"crypto/rand"
	_ "embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/basaltstore/basalt/appliance/auth/identity"
	"github.com/basaltstore/basalt/grid/trust"
)

// GridFolder holds a trial grid, with a folder for each node.
const GridFolder = "basalt-grid"

// A grid takes a row of ports: one for each node's S3, one for each console, and three for each node's peers.
const (
	gridNodes     = 3
	gridPorts     = 5 * gridNodes
	firstGridPort = 9400
	lastGridPort  = 9900
)

//go:embed node.toml.in
var nodeTemplate string

const tenantTemplate = `
# The tenants are the grid's. After a change here, run "basalt config apply" with this file.
[[tenant]]
name = "main"
id = "%020d"
access_key = "%s"
secret_key = "%s"
`

// Node is the name of a trial grid's node.
type Node string

// Nodes returns the nodes of a trial grid. The first one's file has the tenant.
func Nodes() []Node { return []Node{"n1", "n2", "n3"} }

// ConfigFile returns the path of the node's configuration.
func (n Node) ConfigFile() string { return filepath.Join(GridFolder, string(n), "basalt.toml") }

// LogFile returns the path of the node's log.
func (n Node) LogFile() string { return filepath.Join(GridFolder, string(n), "log") }

// PIDFile returns the path of the file that has the node's process id while the trial runs it.
func (n Node) PIDFile() string { return filepath.Join(GridFolder, string(n), "pid") }

// writeGrid creates the nodes' files, unless the first node's is there. That one is written last.
func writeGrid() error {
	nodes := Nodes()
	if _, err := os.Stat(nodes[0].ConfigFile()); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	first, err := freeRow()
	if err != nil {
		return err
	}
	id, err := tenantID()
	if err != nil {
		return err
	}
	token, key := rand.Text(), identity.NewKey()
	for i := gridNodes - 1; i >= 0; i-- {
		text := fmt.Sprintf(nodeTemplate, nodes[i], first+2*gridNodes+3*i, first+i, first+gridNodes+i, token)
		if i == 0 {
			text += fmt.Sprintf(tenantTemplate, id, key.Access, key.Secret)
		}
		if err := trust.WriteFile(nodes[i].ConfigFile(), []byte(text)); err != nil {
			return err
		}
	}
	return nil
}

// freeRow returns the first of as many free ports in a row as a grid takes.
func freeRow() (int, error) {
	first := firstGridPort
	for port := first; port <= lastGridPort; port++ {
		if !isFree(port) {
			first = port + 1
		} else if port+1-first == gridPorts {
			return first, nil
		}
	}
	return 0, fmt.Errorf("there are no %d free ports in a row from %d to %d", gridPorts, firstGridPort, lastGridPort)
}
