package main

import (
	"bytes"
	"context"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/rs/zerolog"

	"github.com/porfs/porfs/audit"
	"github.com/porfs/porfs/cmd/porfs/internal/ui"
)

const (
	maxAlerts = 16 // that wait for an earlier one's command
	alertTime = time.Minute
	// lastAlertsTime is how long an unmount waits for alerts.
	lastAlertsTime = 10 * time.Second
	maxAlertOutput = 2000
)

// secretVariables are kept from the alert command.
var secretVariables = []string{
	passphraseVariable, newPassphraseVariable, tokenVariable,
	"AWS_ACCESS_KEY_ID", "AWS_ACCESS_KEY", "AWS_SECRET_ACCESS_KEY", "AWS_SECRET_KEY", "AWS_SESSION_TOKEN",
	"AWS_CONTAINER_AUTHORIZATION_TOKEN",
}

// An alerter runs the command of --on-alert, once for each alert and in order.
type alerter struct {
	command, dir string
	queue        chan volumeAlert
}

type volumeAlert struct {
	Volume string `json:"volume"`
	audit.Alert
}

func newAlerter(command string) *alerter {
	dir, _ := os.Getwd() // without it, the command runs where the daemon does
	return &alerter{command, dir, make(chan volumeAlert, maxAlerts)}
}

// send never waits. If the queue is full the oldest alert goes, as the newest
// tells the state.
func (a *alerter) send(s *session, alert audit.Alert) {
	s.log.Info().Stringer("from", alert.Previous).Stringer("to", alert.State).Msg("the volume's state has changed")
	for {
		select {
		case a.queue <- volumeAlert{s.state.ID(), alert}:
			return
		default:
		}
		select {
		case <-a.queue:
			s.log.Warn().Msg("the alert command cannot keep up; an alert is dropped")
		default:
		}
	}
}

// start runs the commands. stop waits for those that are due, and must be
// called once nothing sends any more.
func (a *alerter) start(log zerolog.Logger) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() {
		for alert := range a.queue {
			if output, err := a.execute(ctx, alert); err != nil {
				log.Error().Err(err).Bytes("output", output).Msg("the alert command failed")
			}
		}
	})
	return sync.OnceFunc(func() {
		defer cancel()
		defer time.AfterFunc(lastAlertsTime, cancel).Stop()
		close(a.queue)
		wg.Wait()
	})
}

func (a *alerter) execute(ctx context.Context, alert volumeAlert) ([]byte, error) {
	var input bytes.Buffer
	if err := ui.JSON(&input, alert); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, alertTime)
	defer cancel()
	// The shell changes folder: if that is in this process's own mount, doing it
	// between fork and exec could deadlock.
	cmd := exec.CommandContext(ctx, "/bin/sh", "-c", `cd "$0" 2>/dev/null; exec /bin/sh -c "$1"`, a.dir, a.command)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(setting string) bool {
		name, _, _ := strings.Cut(setting, "=")
		return slices.Contains(secretVariables, name)
	})
	cmd.Env = append(cmd.Env, "PORFS_STATE="+alert.State.String(), "PORFS_PREVIOUS_STATE="+alert.Previous.String())
	var output headWriter
	cmd.Stdin, cmd.Stdout, cmd.Stderr = &input, &output, &output
	cmd.SysProcAttr, cmd.WaitDelay = &syscall.SysProcAttr{Setpgid: true}, time.Second
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	err := cmd.Run()
	return output, err
}

// A headWriter keeps the beginning of what is written to it.
type headWriter []byte

func (h *headWriter) Write(p []byte) (int, error) {
	*h = append(*h, p[:min(len(p), maxAlertOutput-len(*h))]...)
	return len(p), nil
}
