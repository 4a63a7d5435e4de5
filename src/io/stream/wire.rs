//! A connected socket, on `tokio-uring` or on plain tokio. Buffers are passed by value, as io_uring needs.

use std::io;
use std::net::Shutdown;

use tokio::net::TcpStream;

pub trait Wire: Sized + 'static {
    fn adopt(stream: TcpStream) -> io::Result<Self>;

    /// Fills an empty buffer up to its capacity; it stays empty at the end of the stream.
    async fn read(&self, buffer: Vec<u8>) -> io::Result<Vec<u8>>;

    async fn write_all(&self, buffer: Vec<u8>) -> io::Result<Vec<u8>>;

    /// Also ends a read or write that the kernel still holds.
    fn close(&self);
}

impl Wire for tokio_uring::net::TcpStream {
    fn adopt(stream: TcpStream) -> io::Result<Self> {
        let stream = stream.into_std()?;
        stream.set_nonblocking(false)?;
        Ok(Self::from_std(stream))
    }

    async fn read(&self, buffer: Vec<u8>) -> io::Result<Vec<u8>> {
        let (result, buffer) = Self::read(self, buffer).await;
        result.map(|_| buffer)
    }

    async fn write_all(&self, buffer: Vec<u8>) -> io::Result<Vec<u8>> {
        let (result, buffer) = Self::write_all(self, buffer).await;
        result.map(|()| buffer)
    }

    fn close(&self) {
        let _ = self.shutdown(Shutdown::Both);
    }
}

impl Wire for TcpStream {
    fn adopt(stream: TcpStream) -> io::Result<Self> {
        Ok(stream)
    }

    async fn read(&self, mut buffer: Vec<u8>) -> io::Result<Vec<u8>> {
        loop {
            self.readable().await?;
            match self.try_read_buf(&mut buffer) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => return result.map(|_| buffer),
            }
        }
    }

    async fn write_all(&self, buffer: Vec<u8>) -> io::Result<Vec<u8>> {
        let mut written = 0;
        while written < buffer.len() {
            self.writable().await?;
            match self.try_write(&buffer[written..]) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => written += result?,
            }
        }
        Ok(buffer)
    }

    fn close(&self) {}
}
