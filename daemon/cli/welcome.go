package cli

import (
	"fmt"
	"io"
	"regexp"
	"strings"

	"github.com/basaltstore/basalt/daemon/api"
	"github.com/basaltstore/basalt/daemon/config"
)

// printWelcome tells the user of a trial pool what to do next. It says where the secrets are and doesn't
// print them, since the output may be logged. The program is named as the user started it.
func printWelcome(out io.Writer, program string, c *config.Config, status api.Status) {
	if len(status.S3) == 0 {
		return
	}
	fmt.Fprintf(out, "\nBasalt is serving. Ctrl-C stops it.\n\n  S3       %s\n", strings.Join(status.S3, ", "))
	fmt.Fprintf(out, "           Its keys are access_key and secret_key in %s.\n", config.LocalFile)
	if c.Admin.Listen != "" {
		fmt.Fprintf(out, "  Console  http://%s\n           Sign in with the token under [admin] in the same file.\n", c.Admin.Listen)
	}
	for _, mount := range status.Mounts {
		if mount.Mounted {
			fmt.Fprintf(out, "  Mount    %s\n", mount.Path)
		} else {
			fmt.Fprintf(out, "  Mount    There is none, but S3 works: %s\n", mount.Error)
		}
	}
	fmt.Fprintf(out, `
To store an object and read it back, run this in another terminal, in this folder and as this user:

%[1]s
  s3 -X PUT %[2]s/demo
  s3 -X PUT %[2]s/demo/hello.txt -H 'Content-Type: text/plain' --data 'Hello, Basalt'
  s3 %[2]s/demo/hello.txt; echo
  %[3]s status

The manual's docs/first-steps.md goes on with the aws CLI, rclone, the mount and a lost drive.

`, curlSetup(config.LocalFile, c.S3.Regions[0]), status.S3[0], shellWord(program))
}

// curlSetup returns the shell's lines that define the command s3, with the keys in a configuration file.
func curlSetup(file, region string) string {
	return fmt.Sprintf(`  export AWS_ACCESS_KEY_ID=$(awk -F'"' '/^access_key/ {print $2; exit}' %[1]s)
  export AWS_SECRET_ACCESS_KEY=$(awk -F'"' '/^secret_key/ {print $2; exit}' %[1]s)
  s3() { curl -sS --aws-sigv4 aws:amz:%[2]s:s3 --user "$AWS_ACCESS_KEY_ID:$AWS_SECRET_ACCESS_KEY" "$@"; }`, file, region)
}

var plainWord = regexp.MustCompile(`^[\w./+-]+$`)

// shellWord quotes text if a shell would not take it as one word.
func shellWord(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
