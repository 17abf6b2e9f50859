// Package console is the admin's web page. Its files are served as they are written, and hold no
// secret: all that it shows comes from the admin API, with the token that the admin types.
package console

import (
	"embed"
	"net/http"
)

//go:embed index.html assets
var files embed.FS

// Register serves the page at the root of mux.
func Register(mux *http.ServeMux) {
	server := http.FileServerFS(files)
	mux.Handle("GET /{$}", server)
	mux.Handle("GET /assets/{file}", server)
}
