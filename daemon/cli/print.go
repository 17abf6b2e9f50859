package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/basaltstore/basalt/daemon/config"
)

// withJSON gives a command the flag that report obeys.
func withJSON(command *cobra.Command) *cobra.Command {
	command.Flags().Bool("json", false, "print JSON")
	return command
}

// report prints a value as JSON if that was asked for, and otherwise calls text.
func report[T any](command *cobra.Command, value T, text func(io.Writer, T)) error {
	if asJSON, _ := command.Flags().GetBool("json"); asJSON {
		encoder := json.NewEncoder(command.OutOrStdout())
		encoder.SetIndent("", "  ")
		return encoder.Encode(value)
	}
	table := tabwriter.NewWriter(command.OutOrStdout(), 0, 0, 2, ' ', 0)
	text(table, value)
	return table.Flush()
}

// row prints cells that line up with those of the rows next to it.
func row(out io.Writer, cells ...any) {
	texts := make([]string, len(cells))
	for i, cell := range cells {
		texts[i] = printable(fmt.Sprint(cell))
	}
	fmt.Fprintln(out, strings.TrimRight(strings.Join(texts, "\t"), "\t"))
}

// printable quotes text that could drive a terminal, such as a key that a client chose.
func printable(text string) string {
	if !utf8.ValidString(text) || strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsGraphic(r) }) {
		return strconv.Quote(text)
	}
	return text
}

func printableLines(text string) string {
	lines := strings.Split(strings.ReplaceAll(text, "\t", "  "), "\n")
	for i, line := range lines {
		lines[i] = printable(line)
	}
	return strings.Join(lines, "\n")
}

func size(bytes int64) string { return config.Size(bytes).String() }

func percent(part, whole int64) string {
	return fmt.Sprintf("%d%%", int(100*float64(part)/float64(max(1, whole))))
}

func plural[N int | int64](count N, noun string) string {
	if count == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", count, noun)
}

// showProgress rewrites one line of a terminal, and is silent elsewhere. Empty text clears it.
func showProgress(text string) {
	if width, _, err := term.GetSize(int(os.Stderr.Fd())); err == nil {
		if width > 0 {
			text = fmt.Sprintf("%.*s", width-1, text)
		}
		fmt.Fprint(os.Stderr, "\r\x1b[K", text)
	}
}
