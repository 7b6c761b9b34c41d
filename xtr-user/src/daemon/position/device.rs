//! A serial device or a FIFO, read without blocking.

use std::{
    fs::File,
    io::{self, IsTerminal},
    os::{
        fd::AsRawFd,
        unix::fs::{FileTypeExt, OpenOptionsExt},
    },
    path::{Path, PathBuf},
};

use tokio::{io::AsyncReadExt, net::unix::pipe::Receiver};

pub struct Device {
    receiver: Receiver,
    /// Its path, if it is a FIFO.
    fifo: Option<PathBuf>,
}

impl Device {
    pub fn open(path: &Path, baud: Option<u32>) -> io::Result<Self> {
        let file = File::options()
            .read(true)
            .custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY)
            .open(path)?;
        let kind = file.metadata()?.file_type();
        if file.is_terminal() {
            make_raw(&file, baud)?;
        } else if !kind.is_fifo() && !kind.is_char_device() {
            return Err(io::Error::other(
                "it is not a device or a FIFO; to replay a log, write it into a FIFO",
            ));
        }
        Ok(Self {
            // tokio's type for a pipe serves any file that can be polled, so a device too.
            receiver: Receiver::from_file_unchecked(file)?,
            fifo: kind.is_fifo().then(|| path.into()),
        })
    }

    pub async fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match (self.receiver.read(buffer).await?, &self.fifo) {
                // The writer has gone. The old end closes after the new one has opened, so the
                // next writer always finds a reader.
                (0, Some(path)) => *self = Self::open(path, None)?,
                (count, _) => return Ok(count),
            }
        }
    }
}

/// Puts a terminal in raw mode, since it would otherwise echo the sentences back to the receiver.
#[allow(unsafe_code)]
fn make_raw(terminal: &File, baud: Option<u32>) -> io::Result<()> {
    let check = |result| {
        if result == 0 {
            Ok(())
        } else {
            Err(io::Error::last_os_error())
        }
    };
    // SAFETY: termios is plain data, the descriptor is open, and no call keeps the pointer.
    unsafe {
        let mut settings: libc::termios = std::mem::zeroed();
        check(libc::tcgetattr(terminal.as_raw_fd(), &mut settings))?;
        libc::cfmakeraw(&mut settings);
        settings.c_cflag |= libc::CLOCAL | libc::CREAD;
        if let Some(baud) = baud {
            check(libc::cfsetspeed(&mut settings, speed(baud)))?;
        }
        check(libc::tcsetattr(
            terminal.as_raw_fd(),
            libc::TCSANOW,
            &settings,
        ))
    }
}

/// Gives the termios constant for a baud rate. The config admits no others than these.
fn speed(baud: u32) -> libc::speed_t {
    match baud {
        9600 => libc::B9600,
        19200 => libc::B19200,
        38400 => libc::B38400,
        57600 => libc::B57600,
        115_200 => libc::B115200,
        230_400 => libc::B230400,
        460_800 => libc::B460800,
        921_600 => libc::B921600,
        _ => libc::B4800,
    }
}
